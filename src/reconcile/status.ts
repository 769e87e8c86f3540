import type { SharedStatus } from '../cluster/sharing.js';
import { urgentAt } from '../plan/due.js';
import { plan } from '../plan/plan.js';
import type { CertStatus } from './engine-types.js';
import type { Snapshot } from './inspect.js';

function iso(time: number | undefined): string | null {
  return time === undefined ? null : new Date(time).toISOString();
}

export function statusOf(snapshot: Snapshot, now: number, shared: SharedStatus = {}): CertStatus {
  const { cert, facts, record, host } = snapshot;
  const outvoted = snapshot.outvoted ?? shared.outvoted;
  const { state, need, renewAt, retryAt } = plan(cert, { ...snapshot, outvoted }, now);
  const failure = need && record.failure;
  const error = host.problem ?? failure?.error ?? host.pending?.error ?? shared.problem;
  const sound = state === 'valid' || state === 'due';
  const late = facts !== undefined && now >= urgentAt(facts);
  return {
    name: cert.name,
    state,
    domains: cert.domains,
    serial: facts?.serial ?? null,
    issuer: facts?.issuer ?? null,
    notBefore: iso(facts?.notBefore),
    notAfter: iso(facts?.notAfter),
    renewAt: iso(renewAt),
    retryAt: iso(retryAt ?? host.pending?.retryAt),
    hooksPending: host.pending !== undefined,
    lastError: error
      ? { code: error.code, message: error.message, at: new Date(error.at).toISOString() }
      : null,
    failures: failure?.count ?? 0,
    needsAttention: !sound || late || error !== undefined || host.pending !== undefined,
    ...(shared.hosts && { hosts: shared.hosts }),
  };
}
