import type { CertSettings } from '../config/settings.js';
import { requireTerms } from '../config/terms.js';
import type { Engine } from '../reconcile/engine.js';
import { toCertkeepError } from '../system/errors.js';
import { formatTime } from '../system/time.js';
import { errorJson, runPass } from './batch.js';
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

export async function run(session: Session, names: string[], flags: Flags): Promise<number> {
  const config = await session.loadConfig();
  const certs = session.select(config, names);
  requireTerms(config, certs);
  const force = flags.force === true;
  return withEngine(session, config, (engine) =>
    flags.dryRun
      ? dryRun(session, engine, certs, force)
      : runPass(session, { config, engine, certs }, { force }),
  );
}
