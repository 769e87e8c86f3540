import { errorJson } from './batch.js';
import type { Session } from './session.js';
import { withEngine } from './with-engine.js';

export async function run(session: Session, names: string[]): Promise<number> {
  const config = await session.loadConfig();
  const certs = session.select(config, names);
  const failures = await withEngine(session, config, (engine) => engine.placeholders(certs));
  for (const [name, error] of failures) session.report(error, name);
  if (session.json) {
    const entries = certs.map(({ name }) => ({ name, error: errorJson(failures.get(name)) }));
    session.printJson({ certs: entries });
  } else if (failures.size === 0) session.print('Every certificate has a pair to serve.');
  return failures.size === 0 ? 0 : 1;
}
