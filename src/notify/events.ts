import type { JobResult } from '../reconcile/engine.js';
import { isUsable, lifetimeOf } from '../reconcile/expiry.js';
import { formatDuration } from '../system/time.js';

export const EVENT_KINDS = ['failure', 'expiring', 'expired', 'revoked', 'recovery'] as const;

export interface Notice {
  event: (typeof EVENT_KINDS)[number];
  /** Null when it is about the shared store. */
  cert: string | null;
  code: string | null;
  message: string;
  hint: string | null;
  notAfter: string | null;
}

/** What is true of one certificate, or of the store, at one moment. */
export interface Observation {
  /** By a key that stays the same for as long as what is wrong does. */
  wrong: Map<string, Notice>;
  /** What to say if something was wrong before; absent while it is not yet over. */
  recovery?: Notice;
  /** What began and ended within one job. */
  passing?: Notice;
}

export function observeCert(result: JobResult, now: number): Observation {
  const { status, name } = result;
  const lifetime = lifetimeOf(status);
  const notice = (event: Notice['event'], message: string): Notice => {
    const notAfter = lifetime ? status.notAfter : null;
    return { event, cert: name, code: null, message, hint: null, notAfter };
  };

  const wrong = new Map<string, Notice>();
  const error = result.error ?? status.lastError;
  if (error) {
    const details = { code: error.code, hint: result.error?.hint ?? null };
    wrong.set(`failure:${error.code}`, { ...notice('failure', error.message), ...details });
  }
  if (status.state === 'revoked') {
    wrong.set('revoked', notice('revoked', 'the certificate is revoked and not yet replaced'));
  }
  // By serial: a hook that keeps failing puts recovery off for longer than one certificate lasts.
  const serial = String(status.serial);
  if (lifetime && now > lifetime.end) {
    wrong.set(`expired:${serial}`, notice('expired', 'the certificate has expired'));
  } else if (lifetime && now >= lifetime.nearEnd) {
    const left = formatDuration(lifetime.end - now);
    wrong.set(`expiring:${serial}`, notice('expiring', `the certificate expires in ${left}`));
  }

  const observation: Observation = { wrong };
  if (wrong.size === 0 && isUsable(status) && !status.hooksPending) {
    const message = `in order again, and valid until ${String(status.notAfter)}`;
    observation.recovery = notice('recovery', message);
  }
  if (result.withdrawn) {
    observation.passing = notice(
      'revoked',
      `${result.reason}, so there is a new key and certificate`,
    );
  }
  return observation;
}

export interface StoreError {
  code: string;
  message: string;
  hint?: string | null | undefined;
}

export function observeStore(error: StoreError | undefined): Observation {
  const about = { cert: null, code: null, hint: null, notAfter: null };
  if (!error) {
    const message = 'the shared store can be used again';
    return { wrong: new Map(), recovery: { event: 'recovery', ...about, message } };
  }
  const { code, message, hint = null } = error;
  const failure: Notice = { event: 'failure', ...about, message, code, hint };
  return { wrong: new Map([[`failure:${code}`, failure]]) };
}

/** What is new in an observation, given the keys of the notices that were told already. */
export function newsOf(seen: Observation, told: string[]): { notices: Notice[]; told: string[] } {
  const notices = seen.passing && !told.includes('revoked') ? [seen.passing] : [];
  if (seen.recovery) {
    return { notices: told.length > 0 ? [...notices, seen.recovery] : notices, told: [] };
  }
  // Keys add up until recovery, so two errors that take turns are each told once.
  const fresh = [...seen.wrong].filter(([key]) => !told.includes(key));
  return {
    notices: [...notices, ...fresh.map(([, notice]) => notice)],
    told: [...told, ...fresh.map(([key]) => key)],
  };
}
