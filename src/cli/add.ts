import { existsSync } from 'node:fs';
import { loadConfig } from '../config/load.js';
import type { CertSettings, Config } from '../config/settings.js';
import { requireTerms } from '../config/terms.js';
import type { Finding } from '../doctor/finding.js';
import { configToAddTo, draftAddition, examineNew, writeAddition } from '../setup/add.js';
import { exampleOf, namesOf } from '../setup/init.js';
import { findRenewer } from '../setup/renewer.js';
import { CertkeepError, messageOf, UsageError } from '../system/errors.js';
import { ConfigError } from '../yaml/problems.js';
import { runAndPrint } from './batch.js';
import { describeFirst, filesOf } from './first-success.js';
import { readHttpPort, commandFor } from './flags.js';
import { askWhatIsMissing, CHALLENGE_FLAGS, readFlags } from './init.js';
import type { Flags, Session } from './session.js';
import { withEngine } from './with-engine.js';

const WEB_SERVERS = new Map(Object.entries({ nginx: 'nginx', apache2: 'apache', httpd: 'apache' }));

function requireAcceptance(config: Config, cert: CertSettings): void {
  try {
    requireTerms(config, [cert]);
  } catch (error) {
    const hint = "Read the CA's terms, then run this again with --accept-terms.";
    throw new UsageError('terms-not-accepted', messageOf(error), { hint });
  }
}

function inTermsOfFlags(error: unknown): never {
  const cause = error instanceof UsageError ? error.cause : undefined;
  if (!(cause instanceof ConfigError) || cause.problems[0]?.code !== 'no-challenge') throw error;
  throw new UsageError('bad-usage', `add needs ${CHALLENGE_FLAGS}`, { hint: exampleOf('add') });
}

function showFindings({ context }: Session, cert: string, findings: Finding[], stops: boolean) {
  // What fails before a probe is sent fails alike for each address.
  const distinct = new Map(findings.map((finding) => [finding.message, finding]));
  for (const { result, message, hint } of distinct.values()) {
    const level = result === 'failed' && stops ? 'error' : 'warn';
    context.log[result === 'ok' ? 'debug' : level](message, { cert, hint });
  }
  if (!stops || !findings.some(({ result }) => result === 'failed')) return;
  throw new CertkeepError('checks-failed', 'a check failed, so nothing was added or ordered', {
    hint: 'Mend that and run this again. With --no-issue, the entry is written all the same.',
  });
}

async function giveOnlyPlaceholder(session: Session, config: Config, cert: CertSettings) {
  const errors = await withEngine(session, config, (engine) => engine.placeholders([cert]));
  for (const [name, error] of errors) session.report(error, name);
  return errors.size > 0 ? 1 : 0;
}

export async function run(session: Session, given: string[], flags: Flags): Promise<number> {
  const { context } = session;
  const httpPort = readHttpPort(flags);
  const issues = flags.issue !== false;
  const file = configToAddTo(session.configPath);
  // A config that is there may have the challenge among its defaults.
  const { domains, answers } =
    existsSync(file) && given.length > 0
      ? { domains: given, answers: flags }
      : await askWhatIsMissing(session, 'add', given, flags);
  const wanted = readFlags(domains, answers);
  const { name } = namesOf(wanted);
  const certIn = (config: Config) => session.select(config, [name])[0] as CertSettings;

  const draft = await draftAddition(file, wanted, context).catch(inTermsOfFlags);
  const drafted = certIn(draft.config);
  if (issues) requireAcceptance(draft.config, drafted);
  const findings = await examineNew({ config: draft.config, cert: drafted, httpPort }, context);
  showFindings(session, name, findings, issues);
  await writeAddition(draft, wanted, context);
  if (!session.json) session.print(`Added ${name} to ${file}`);

  const config = await loadConfig(file, context);
  const cert = certIn(config);
  const certs = [cert];
  const added = { file, name, findings, files: filesOf(cert) };
  const certkeep = commandFor(session);
  if (!issues) {
    const status = await giveOnlyPlaceholder(session, config, cert);
    if (session.json) session.printJson(added);
    else session.print(`Next: ${certkeep} doctor ${name} && ${certkeep} issue ${name}`);
    return status;
  }
  // Also after an order that failed: the daemon is what tries again.
  const afterwards = async () => ({
    ...added,
    renewer: await findRenewer(config, { mayStart: true }, context),
  });
  const { status, extra, results } = await withEngine(session, config, (engine) =>
    runAndPrint(session, { config, engine, certs }, {}, afterwards),
  );
  if (session.json) return status;
  if (results[0]?.status.state !== 'valid') {
    session.print(`The entry stays. Try again with: ${certkeep} issue ${name}`);
    return status;
  }
  session.print(describeFirst(session, { config, certs, renewer: extra.renewer }));
  const kind = cert.reloadServices
    .map((service) => WEB_SERVERS.get(service.replace(/\.service$/, '')))
    .find(Boolean);
  if (kind) session.print(`To serve it: ${certkeep} snippet ${kind} ${name}`);
  return status;
}
