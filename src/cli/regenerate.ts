import { requireTerms } from '../config/terms.js';
import { accountsOf } from '../renewal/contacts.js';
import { UsageError } from '../system/errors.js';
import { runPass } from './pass.js';
import type { Flags, Session } from './session.js';
import { withEngine } from './with-engine.js';

export async function run(session: Session, names: string[], flags: Flags): Promise<number> {
  if ((flags.all === true) === names.length > 0) {
    throw new UsageError('usage', 'regenerate takes either certificate names or --all', {
      hint: 'For example: certkeep regenerate example.com',
    });
  }
  const config = await session.loadConfig();
  const certs = session.select(config, names);
  requireTerms(config, certs);
  return withEngine(session, config, async (engine) => {
    if (flags.account) for (const ca of accountsOf(certs)) await engine.replaceAccount(ca);
    return runPass(session, { config, engine, certs }, { regenerate: true });
  });
}
