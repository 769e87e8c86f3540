import { type FirstConfig, INIT_EXAMPLE, writeFirstConfig } from '../setup/init.js';
import { newConfigPath } from '../setup/new-config.js';
import { UsageError } from '../system/errors.js';
import { commandFor, pathOf, providerOf, textOf } from './flags.js';
import { interview, isSelfSigned, lacksChallenge, wordsOf } from './interview.js';
import type { Flags, Session } from './session.js';

function readFlags(domains: string[], flags: Flags): FirstConfig {
  const services = wordsOf(textOf(flags.reload));
  return {
    acceptTerms: isSelfSigned(flags) ? undefined : flags.acceptTerms === true,
    stateDir: pathOf(flags.stateDir),
    domains,
    options: {
      server: textOf(flags.server),
      email: textOf(flags.email),
      webroot: pathOf(flags.webroot),
      listenHTTP: textOf(flags.listenHttp),
      dnsProvider: providerOf(flags.dnsProvider),
      environmentFile: pathOf(flags.environmentFile),
      group: textOf(flags.group),
      reloadServices: services.length > 0 ? services : undefined,
    },
  };
}

export async function run(session: Session, given: string[], flags: Flags): Promise<number> {
  const file = await newConfigPath(session.configPath, 'Edit it, or name another file with -c.');
  const isIncomplete = given.length === 0 || lacksChallenge(flags);
  if (isIncomplete && (!process.stdin.isTTY || session.json)) {
    const missing = given.length === 0 ? 'a domain' : '--webroot, --listen-http or --dns-provider';
    throw new UsageError('bad-usage', `init needs ${missing}`, { hint: INIT_EXAMPLE });
  }
  const { domains, answers } = isIncomplete
    ? await interview(given, flags, session.context)
    : { domains: given, answers: flags };
  await writeFirstConfig(file, readFlags(domains, answers), session.context);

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
