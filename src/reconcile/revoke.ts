import type { RevocationReason } from '../acme/issuer.js';
import type { CertSettings } from '../config/settings.js';
import { issuedOf } from '../plan/plan.js';
import { leftoversOf } from '../plan/transitions.js';
import { withLock } from '../state/store.js';
import { forCert, type Context } from '../system/context.js';
import { CertkeepError } from '../system/errors.js';
import { resolveOwnership } from '../system/users.js';
import { inspect } from './inspect.js';
import { adopt } from './install.js';
import { holdingOf, Job } from './job.js';
import type { Services } from './services.js';

async function revokeLive(job: Job, reason: RevocationReason): Promise<string> {
  const { facts, pair } = job.state;
  if (!facts || !pair || facts.selfSigned) {
    throw new CertkeepError('nothing-to-revoke', 'there is no CA-issued certificate to revoke', {
      hint: 'See `certkeep status`.',
    });
  }
  if (!issuedOf(job.state)) await adopt(job);
  if (reason === 'keyCompromise') {
    // Barred first: the key is just as compromised if the CA cannot be reached.
    // An unfinished order's key lay on the same disk, and goes too.
    const { record } = job.state;
    const compromisedKeyIds = [...new Set(record.compromisedKeyIds).add(facts.keyId)];
    await job.saveRecord({ ...record, compromisedKeyIds, order: leftoversOf(record.order) });
  }
  const issued = issuedOf(job.state);
  const ca = { ...job.cert.ca, server: issued?.server ?? job.cert.ca.server };
  await (await (await job.services.issuers()).issuerFor(ca)).revoke(pair, reason, job.context);
  const revoked = issued && { ...issued, earlyStreak: 0, revokedAt: job.context.clock.now() };
  await job.saveRecord({ ...job.state.record, issued: revoked });
  return facts.serial;
}

/** Revokes the certificate on this host's disk, at the CA that issued it. Resolves with its serial. */
export async function revoke(
  cert: CertSettings,
  reason: RevocationReason,
  services: Services,
  runContext: Context,
): Promise<string> {
  const context = forCert(runContext, cert.name);
  const sharing = await services.sharing();
  await sharing.refresh([cert]);
  return withLock(services.host.lock('certs', cert.name, context.signal), async () => {
    const state = await inspect(cert, services.host, context);
    const job = new Job(state, await resolveOwnership({}), services, context);
    return sharing.exclusively(cert, holdingOf(state), async (record) => {
      await job.keepRecord(record);
      if (record.staged) {
        throw new CertkeepError('not-installed', 'a newer certificate waits to be installed', {
          hint: 'Run `certkeep issue`, and then revoke the one that you mean.',
        });
      }
      return revokeLive(job, reason);
    });
  });
}
