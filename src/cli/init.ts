import { checkHost } from '../doctor/host.js';
import { missingWebroot } from '../setup/add.js';
import { draftFirstConfig, exampleOf, type Wanted } from '../setup/init.js';
import { createFiles, newConfigPath } from '../setup/new-config.js';
import { messageOf, UsageError } from '../system/errors.js';
import { commandFor, pathOf, providerOf, textOf } from './flags.js';
import { interview, isSelfSigned, lacksChallenge, wordsOf } from './interview.js';
import type { Flags, Session } from './session.js';

function listOf(flag: Flags[string]): string[] | undefined {
  const words = wordsOf(textOf(flag));
  return words.length > 0 ? words : undefined;
}

export function readFlags(domains: string[], flags: Flags): Wanted {
  return {
    acceptTerms: isSelfSigned(flags) ? undefined : flags.acceptTerms === true,
    stateDir: pathOf(flags.stateDir),
    name: textOf(flags.name),
    domains: domains.flatMap((each) => (each.includes(',') ? wordsOf(each) : [each])),
    shared: {
      server: textOf(flags.server),
      serverCaFile: pathOf(flags.serverCaFile),
      email: textOf(flags.email),
      dnsResolver: listOf(flags.dnsResolver),
    },
    own: {
      webroot: pathOf(flags.webroot),
      listenHTTP: textOf(flags.listenHttp),
      dnsProvider: providerOf(flags.dnsProvider),
      environmentFile: pathOf(flags.environmentFile),
      group: textOf(flags.group),
      reloadServices: listOf(flags.reload),
    },
  };
}

export const CHALLENGE_FLAGS = '--webroot, --listen-http or --dns-provider';

export async function askWhatIsMissing(
  session: Session,
  command: string,
  given: string[],
  flags: Flags,
): Promise<{ domains: string[]; answers: Flags }> {
  if (given.length > 0 && !lacksChallenge(flags)) return { domains: given, answers: flags };
  if (process.stdin.isTTY && !session.json) return interview(given, flags, session.context);
  const missing = given.length === 0 ? 'a domain' : CHALLENGE_FLAGS;
  throw new UsageError('bad-usage', `${command} needs ${missing}`, { hint: exampleOf(command) });
}

export async function run(session: Session, given: string[], flags: Flags): Promise<number> {
  const { context } = session;
  const hint = 'Edit it, use "certkeep add", or name another file with -c.';
  const file = await newConfigPath(session.configPath, hint);
  const { domains, answers } = await askWhatIsMissing(session, 'init', given, flags);
  const { text, config } = await draftFirstConfig(file, readFlags(domains, answers), context).catch(
    (error: unknown) => {
      throw new UsageError('bad-usage', messageOf(error), { hint: exampleOf('init') });
    },
  );
  await createFiles([[file, text]], 0o644);

  // Only warnings: a config may well be written before its web server is installed.
  for (const cert of config.certs) {
    const findings = [...missingWebroot(config, cert), ...(await checkHost(cert, context))];
    for (const { result, message, hint } of findings) {
      if (result !== 'ok') context.log.warn(message, { cert: cert.name, hint });
    }
  }
  if (answers.acceptTerms !== true && !isSelfSigned(answers)) {
    context.log.warn('no certificate is ordered until you accept the terms of service', {
      hint: `Read the CA's terms, then set "acceptTerms: true" in ${file}.`,
    });
  }
  const certkeep = commandFor(session);
  if (session.json) session.printJson({ file });
  else session.print(`Wrote ${file}\nNext: ${certkeep} doctor && ${certkeep} issue`);
  return 0;
}
