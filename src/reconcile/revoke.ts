import type { RevocationReason } from '../acme/issuer.js';
import { issuedOf } from '../plan/plan.js';
import { caOf } from '../plan/target.js';
import { leftoversOf } from '../plan/transitions.js';
import { CertkeepError } from '../system/errors.js';
import { note } from './history.js';
import { adopt } from './install.js';
import { leased, locked, saveRecord, type Job, type LeasedJob } from './job.js';
import type { Loaded } from './read.js';

/** An unfinished order's key lay on the same disk, and goes too. */
function barKey(job: LeasedJob, state: Loaded, keyId: string): Promise<Loaded> {
  const { record } = state;
  const compromisedKeyIds = [...new Set(record.compromisedKeyIds).add(keyId)];
  return saveRecord(job, state, { ...record, compromisedKeyIds, order: leftoversOf(record.order) });
}

async function revokeLive(job: LeasedJob, found: Loaded, reason: RevocationReason) {
  const { facts, pair } = found;
  if (found.record.staged) {
    throw new CertkeepError('not-installed', 'a newer certificate waits to be installed', {
      hint: 'Run `certkeep issue`, and then revoke the one that you mean.',
    });
  }
  if (!facts || !pair || facts.selfSigned) {
    throw new CertkeepError('nothing-to-revoke', 'there is no CA-issued certificate to revoke', {
      hint: 'See `certkeep status`.',
    });
  }
  const adopted = await adopt(job, found);
  // Barred first: the key is just as compromised if the CA cannot be reached.
  const state = reason === 'keyCompromise' ? await barKey(job, adopted, facts.keyId) : adopted;
  const issued = issuedOf(state);
  const ca = caOf(job.cert, issued) ?? {
    ...job.cert.ca,
    server: issued?.server ?? job.cert.ca.server,
  };
  await (await (await job.resources.issuers()).issuerFor(ca)).revoke(pair, reason, job.context);
  note(job, 'revocation', `revoked ${facts.serial} (${reason})`);
  const revoked = issued && { ...issued, earlyStreak: 0, revokedAt: job.context.clock.now() };
  await saveRecord(job, state, { ...state.record, issued: revoked });
  return facts.serial;
}

/** Revokes the certificate on this host's disk, at the CA that issued it. Resolves with its serial. */
export async function revoke(job: Job, reason: RevocationReason): Promise<string> {
  await (await job.resources.cluster()).refresh([job.cert]);
  return locked(job, job.resources.limits.checks(job.cert), (found) =>
    leased(job, found, (held, state) => revokeLive(held, state, reason)),
  );
}
