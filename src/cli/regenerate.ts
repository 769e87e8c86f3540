import type { CertSettings } from '../config/settings.js';
import { requireTerms } from '../config/terms.js';
import { accountKey, accountsOf } from '../reconcile/contacts.js';
import { UsageError } from '../system/errors.js';
import { runPass } from './batch.js';
import type { Flags, Session } from './session.js';
import { withEngine } from './with-engine.js';

export async function run(session: Session, names: string[], flags: Flags): Promise<number> {
  if (flags.all ? names.length > 0 : names.length === 0) {
    throw new UsageError('bad-usage', 'regenerate takes either certificate names or --all', {
      hint: 'For example: certkeep regenerate example.com',
    });
  }
  const config = await session.loadConfig();
  const certs = session.select(config, names);
  requireTerms(config, certs);
  return withEngine(session, config, async (engine) => {
    // An account that stays as it was holds back its own certificates alone.
    let ready = certs;
    for (const ca of flags.account ? accountsOf(certs) : []) {
      await engine.replaceAccount(ca).catch((error: unknown) => {
        const shares = (cert: CertSettings): boolean => accountKey(cert.ca) === accountKey(ca);
        for (const { name } of ready.filter(shares)) session.report(error, name);
        ready = ready.filter((cert) => !shares(cert));
      });
    }
    if (ready.length === 0 && certs.length > 0) return 1;
    const status = await runPass(session, { config, engine, certs: ready }, { regenerate: true });
    return ready.length < certs.length ? 1 : status;
  });
}
