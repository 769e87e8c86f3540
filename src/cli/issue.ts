import type { CertSettings, Config } from '../config/settings.js';
import { requireTerms } from '../config/terms.js';
import type { Engine } from '../reconcile/engine.js';
import { toCertkeepError } from '../system/errors.js';
import { formatTime } from '../system/time.js';
import { errorJson, runAndPrint } from './batch.js';
import type { Flags, Session } from './session.js';
import { withEngine } from './with-engine.js';

async function dryRun(session: Session, engine: Engine, certs: CertSettings[], force: boolean) {
  const entries: object[] = [];
  let exitCode = 0;
  for (const cert of certs) {
    try {
      const { status, order, steps } = await engine.preview(cert, { mode: 'issue', force });
      entries.push({ ...status, order, steps, error: null });
      const idle = `nothing to do before ${formatTime(Date.parse(status.renewAt ?? '') || 0)}`;
      const plan = steps.length > 0 ? `would ${steps.join(', then ')}` : idle;
      if (!session.json) session.print(`${cert.name}: ${plan}`);
    } catch (error) {
      session.report(error, cert.name);
      const failure = errorJson(toCertkeepError(error));
      entries.push({ name: cert.name, order: false, steps: [], error: failure });
      exitCode = 1;
    }
  }
  if (session.json) session.printJson({ certs: entries });
  return exitCode;
}

async function introduce(session: Session, config: Config, certs: CertSettings[]): Promise<void> {
  const { findRenewer } = await import('../setup/renewer.js');
  const { describeFirst } = await import('./first-success.js');
  const renewer = await findRenewer(config, { mayStart: false }, session.context);
  if (!session.json) session.context.log.info(describeFirst(session, { config, certs, renewer }));
}

/** The heartbeat speaks for the whole config, also after a run for some of its names. */
async function isAllWell(engine: Engine, certs: CertSettings[]): Promise<boolean> {
  for (const cert of certs) if ((await engine.status(cert)).needsAttention) return false;
  return true;
}

export async function run(session: Session, names: string[], flags: Flags): Promise<number> {
  const config = await session.loadConfig();
  const certs = session.select(config, names);
  requireTerms(config, certs);
  const force = flags.force === true;
  return withEngine(session, config, async (engine) => {
    if (flags.dryRun) return dryRun(session, engine, certs, force);
    const batch = { config, engine, certs };
    const { status, results } = await runAndPrint(session, batch, { force }, () =>
      Promise.resolve({}),
    );
    const firsts = certs.filter((_, index) => results[index]?.first);
    if (firsts.length > 0 && !session.context.signal.aborted)
      await introduce(session, config, firsts);
    if (status === 0 && config.heartbeat && (await isAllWell(engine, config.certs))) {
      await (await import('../notify/heartbeat.js')).beat(config.heartbeat, session.context);
    }
    return status;
  });
}
