import { resolve } from 'node:path';
import { createInterface } from 'node:readline/promises';
import { stringify } from 'yaml';
import { parseConfig } from '../config/load.js';
import { ConfigError } from '../config/problems.js';
import { SELF_SIGNED } from '../config/servers.js';
import { needsCredentialsDirectory } from '../config/text.js';
import { messageOf, UsageError } from '../system/errors.js';
import { normalizeName } from '../x509/names.js';
import { createFiles, refuseExisting } from './new-files.js';
import type { Flags, Session } from './session.js';

const HEADER = '# Run "certkeep check" after each change. "certkeep schema" lists every option.\n';
const USAGE = 'For example: certkeep init example.com --webroot /var/www/html --accept-terms';

type Ask = (question: string) => Promise<string>;

function textOf(flag: Flags[string]): string | undefined {
  return typeof flag === 'string' && flag !== '' ? flag : undefined;
}

/** A flag's path is relative to where it was typed, but the config's to the config. */
function pathOf(flag: Flags[string]): string | undefined {
  const path = textOf(flag);
  return path === undefined || needsCredentialsDirectory(path) ? path : resolve(path);
}

const isSelfSigned = (flags: Flags): boolean => textOf(flags.server)?.toLowerCase() === SELF_SIGNED;

const lacksChallenge = (flags: Flags): boolean =>
  !isSelfSigned(flags) && ![flags.webroot, flags.listenHttp, flags.dnsProvider].some(Boolean);

async function askChallenge(ask: Ask, domains: string[]): Promise<Flags> {
  if (domains.some((name) => name.startsWith('*.'))) {
    return {
      dnsProvider: await ask('A wildcard needs a DNS provider, such as rfc2136 or cloudflare:'),
      environmentFile: await ask("File with the provider's credentials:"),
    };
  }
  const webroot = await ask('Directory served on port 80 (empty if nothing listens there):');
  return webroot ? { webroot } : { listenHttp: ':80' };
}

async function interview(given: string[], flags: Flags, signal: AbortSignal) {
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  // Ctrl-C and Ctrl-D close the interface, which would leave the question open for ever.
  const closed = new AbortController();
  terminal.once('close', () => {
    closed.abort();
  });
  const options = { signal: AbortSignal.any([signal, closed.signal]) };
  const ask: Ask = async (question) => (await terminal.question(`${question} `, options)).trim();
  try {
    let domains = given;
    while (domains.length === 0) {
      domains = (await ask('Names on the certificate:')).split(/[\s,]+/).filter(Boolean);
    }
    const answers = { ...(lacksChallenge(flags) && (await askChallenge(ask, domains))), ...flags };
    answers.reload ??= await ask('Service to reload, such as nginx (optional):');
    if (!isSelfSigned(flags)) {
      answers.email ??= await ask('Contact email (optional):');
      const ca = textOf(flags.server) ?? "Let's Encrypt (https://letsencrypt.org/repository/)";
      answers.acceptTerms ??= /^y(es)?$/i.test(await ask(`Accept the terms of ${ca}? [y/N]`));
    }
    return { domains, answers };
  } finally {
    terminal.close();
  }
}

function configText(domains: string[], flags: Flags): string {
  const [domain = '', ...others] = new Set(domains.map(normalizeName));
  const name = domain.replace(/^\*\./, '').replaceAll(':', '_');
  const provider = textOf(flags.dnsProvider);
  const service = textOf(flags.reload);
  const cert = {
    domain: name === domain ? undefined : domain,
    extraDomainNames: others.length > 0 ? others : undefined,
    server: textOf(flags.server),
    email: textOf(flags.email),
    webroot: pathOf(flags.webroot),
    listenHTTP: textOf(flags.listenHttp),
    dnsProvider: /\/|\.[cm]?js$/.test(provider ?? '') ? pathOf(provider) : provider,
    environmentFile: pathOf(flags.environmentFile),
    group: textOf(flags.group),
    reloadServices: service && [service],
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
    await parseConfig(Buffer.from(text), file, session.context);
    return text;
  } catch (error) {
    // The lines are those of a file that was never written.
    const causes = error instanceof ConfigError ? error.problems : [{ message: messageOf(error) }];
    const message = causes.map((cause) => cause.message).join('\n');
    throw new UsageError('bad-usage', message, { hint: USAGE });
  }
}

export async function run(session: Session, given: string[], flags: Flags): Promise<number> {
  const file = resolve(session.configPath ?? textOf(process.env.CERTKEEP_CONFIG) ?? 'certs.yaml');
  await refuseExisting(file, 'Edit it, or name another file with -c.');
  const isIncomplete = given.length === 0 || lacksChallenge(flags);
  if (isIncomplete && (!process.stdin.isTTY || session.json)) {
    const missing = given.length === 0 ? 'a domain' : '--webroot, --listen-http or --dns-provider';
    throw new UsageError('bad-usage', `init needs ${missing}`, { hint: USAGE });
  }
  const { domains, answers } = isIncomplete
    ? await interview(given, flags, session.context.signal)
    : { domains: given, answers: flags };
  await createFiles([[file, await validText(domains, answers, file, session)]], 0o644);

  if (answers.acceptTerms !== true && !isSelfSigned(answers)) {
    session.context.log.warn('no certificate is ordered until you accept the terms of service', {
      hint: `Read the CA's terms, then set "acceptTerms: true" in ${file}.`,
    });
  }
  const certkeep = session.configPath ? `certkeep -c ${session.configPath}` : 'certkeep';
  if (session.json) session.printJson({ file });
  else session.print(`Wrote ${file}\nNext: ${certkeep} check && ${certkeep} issue`);
  return 0;
}
