import type { EventKind } from '../config/settings.js';
import type { CertStatus, JobResult } from '../reconcile/engine.js';
import { isUsable, lifetimeOf } from '../reconcile/expiry.js';
import { printable } from '../system/errors.js';
import { formatDuration } from '../system/time.js';

export interface Notice {
  event: EventKind;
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
  issued?: Notice;
  /** For as long as the certificate is from a fallback CA, which does not put recovery off. */
  fallback?: Notice;
}

/** What was told, by the keys of `wrong`. Each begins with its event. */
export interface Told {
  told: string[];
  fallback?: boolean | undefined;
}

type Cause = Pick<Notice, 'event' | 'code' | 'message' | 'hint'>;

/** What the daemon's watching and rehearsals have found twice in a row. */
function confirmedIn({ watched, rehearsal, renewAt, notAfter }: CertStatus, now: number) {
  const causes = new Map<string, Cause>();
  const add = (cause: Cause, key = cause.code): void => {
    const id = `${cause.event}:${String(key)}`;
    if (!causes.has(id)) causes.set(id, cause);
  };
  const amiss = watched?.addresses.filter(({ confirmed }) => confirmed) ?? [];
  for (const { address, state, error } of amiss) {
    if (!error) continue;
    const alike = amiss.filter((other) => other.state === state && other.address === address);
    const message = alike.map((other) => other.error?.message).join('; ');
    add({ ...error, message, event: state === 'stale' ? 'stale' : 'failure' }, address);
  }
  for (const { confirmed, code, message, hint, fallback } of rehearsal?.findings ?? []) {
    if (!confirmed) continue;
    const until = (time: string | null): string => formatDuration(Date.parse(time ?? '') - now);
    const left = `It is due in ${until(renewAt)}, and the certificate expires in ${until(notAfter)}`;
    const risk = fallback ? 'if its own CA failed, so would the renewal' : 'the renewal would fail';
    const key = fallback ? `fallback:${code}` : code;
    add({ event: 'at-risk', code, message: `${risk}: ${message}. ${left}`, hint }, key);
  }
  return causes;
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

  for (const [key, cause] of confirmedIn(status, now)) {
    wrong.set(key, { ...notice(cause.event, cause.message), ...cause });
  }

  const observation: Observation = { wrong };
  const from = `from ${printable(String(status.issuer))}, valid until ${String(status.notAfter)}`;
  if (result.action === 'issued')
    observation.issued = notice('issued', `a new certificate ${from}`);
  if (status.fallback) {
    observation.fallback = notice('fallback', `its own CA failed, so the certificate is ${from}`);
  }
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

/** What is new in an observation, and what has been told once that is. */
export function newsOf(seen: Observation, { told, fallback }: Told): Told & { notices: Notice[] } {
  const notices = [
    told.includes('revoked') ? undefined : seen.passing,
    seen.issued,
    fallback ? undefined : seen.fallback,
    told.length > 0 ? seen.recovery : undefined,
  ].filter((notice) => notice !== undefined);
  // Keys add up until recovery, so two errors that take turns are each told once.
  const fresh = [...seen.wrong].filter(([key]) => !told.includes(key));
  return {
    notices: [...notices, ...fresh.map(([, notice]) => notice)],
    told: seen.recovery ? [] : [...told, ...fresh.map(([key]) => key)],
    fallback: seen.fallback && true,
  };
}

/** The event as which a target gets this one, if it does. */
export function takenAs(event: string, events: EventKind[]): EventKind | undefined {
  const own = events.find((taken) => taken === event);
  return own ?? (event === 'stale' ? takenAs('failure', events) : undefined);
}

/** A target hears of the end only of what it heard of, unless it hears of nothing that ends. */
export function awaitsRecovery(told: string[], events: EventKind[]): boolean {
  if (events.every((event) => ['recovery', 'issued', 'fallback'].includes(event))) return true;
  return told.some((key) => takenAs(key.replace(/:.*/s, ''), events));
}
