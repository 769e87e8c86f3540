import { stringify } from 'yaml';
import { commandFor, loadDraft, newConfigPath } from '../setup/new-config.js';
import { createFiles } from '../setup/new-files.js';
import { messageOf, UsageError } from '../system/errors.js';
import { normalizeName } from '../x509/names.js';
import { pathOf, providerOf, textOf } from './flags.js';
import { interview, isSelfSigned, lacksChallenge, wordsOf } from './init/interview.js';
import type { Flags, Session } from './session.js';

const HEADER = '# Run "certkeep check" after each change. "certkeep schema" lists every option.\n';
const USAGE = 'For example: certkeep init example.com --webroot /var/www/html --accept-terms';

function configText(domains: string[], flags: Flags): string {
  const [domain = '', ...others] = new Set(domains.map(normalizeName));
  const name = domain.replace(/^\*\./, '').replaceAll(':', '_');
  const services = wordsOf(textOf(flags.reload));
  const cert = {
    domain: name === domain ? undefined : domain,
    extraDomainNames: others.length > 0 ? others : undefined,
    server: textOf(flags.server),
    email: textOf(flags.email),
    webroot: pathOf(flags.webroot),
    listenHTTP: textOf(flags.listenHttp),
    dnsProvider: providerOf(flags.dnsProvider),
    environmentFile: pathOf(flags.environmentFile),
    group: textOf(flags.group),
    reloadServices: services.length > 0 ? services : undefined,
  };
  const config = {
    acceptTerms: isSelfSigned(flags) ? undefined : flags.acceptTerms === true,
    stateDir: pathOf(flags.stateDir),
    certs: new Map([[name, cert]]),
  };
  return HEADER + stringify(config, { lineWidth: 0 });
}

async function validText(domains: string[], flags: Flags, file: string, session: Session) {
  try {
    const text = configText(domains, flags);
    await loadDraft(text, file, session.context);
    return text;
  } catch (error) {
    throw new UsageError('bad-usage', messageOf(error), { hint: USAGE });
  }
}

export async function run(session: Session, given: string[], flags: Flags): Promise<number> {
  const file = await newConfigPath(session, 'Edit it, or name another file with -c.');
  const isIncomplete = given.length === 0 || lacksChallenge(flags);
  if (isIncomplete && (!process.stdin.isTTY || session.json)) {
    const missing = given.length === 0 ? 'a domain' : '--webroot, --listen-http or --dns-provider';
    throw new UsageError('bad-usage', `init needs ${missing}`, { hint: USAGE });
  }
  const { domains, answers } = isIncomplete
    ? await interview(given, flags, session.context)
    : { domains: given, answers: flags };
  await createFiles([[file, await validText(domains, answers, file, session)]], 0o644);

  if (answers.acceptTerms !== true && !isSelfSigned(answers)) {
    session.context.log.warn('no certificate is ordered until you accept the terms of service', {
      hint: `Read the CA's terms, then set "acceptTerms: true" in ${file}.`,
    });
  }
  const certkeep = commandFor(session);
  if (session.json) session.printJson({ file });
  else session.print(`Wrote ${file}\nNext: ${certkeep} check && ${certkeep} issue`);
  return 0;
}
