import type { Config } from '../config/settings.js';
import type { Engine } from '../reconcile/engine.js';
import { openEngine } from '../reconcile/engine.js';
import type { Session } from './session.js';

export async function withEngine<T>(
  session: Session,
  config: Config,
  work: (engine: Engine) => Promise<T>,
): Promise<T> {
  const engine = openEngine(config, session.context);
  try {
    return await work(engine);
  } finally {
    await engine.close();
  }
}
