// What a failed order teaches: about its certificate, and about its CA for all the others.
import { WITHOUT_A_NAME } from '../acme/advice.js';
import { MAX_RETRY_AFTER, Refusal, ValidationError } from '../acme/problems.js';
import type { CertSettings } from '../config/settings.js';
import { afterNoCertificate, afterRefusal, type Order } from '../plan/holds.js';
import { afterFailure, leftoversOf, UNUSABLE, type Failure } from '../plan/transitions.js';
import type { CaHold } from '../state/cas.js';
import { attemptDigestOf, inputsDigest } from '../state/digests.js';
import { storeError } from '../state/records.js';
import { CertkeepError } from '../system/errors.js';
import { saveRecord, type Job, type LeasedJob } from './job.js';
import type { Loaded } from './read.js';

/** An order that the CA neither finishes nor gives up is left after this many failures. */
const RESUMPTIONS = 6;

const UNREACHABLE = ['ca-unavailable', 'network', 'timeout', 'tls-untrusted'];
const FAILING = ['ca-bad-reply', 'order-timeout', 'order-failed', 'download-failed', UNUSABLE];

export interface FailedOrder {
  order: Order;
  followsUp: boolean;
  error: CertkeepError;
  /** A DNS host has the same codes as a CA, and a `Retry-After` of its own. */
  bySolver: boolean;
  /** The CA has told how the order stands. */
  wasFound: boolean;
  /** The order that an earlier try left, if this one set out to take it up. */
  resumeUrl?: string | undefined;
  /** The ended holds that the order went past. */
  passed: CaHold[];
}

function causeOf({ error, bySolver }: FailedOrder): Failure['cause'] {
  if (bySolver) return 'challenge';
  if (error instanceof ValidationError) return 'validation';
  if (error.code === 'rate-limited') return 'limit';
  if (UNREACHABLE.includes(error.code)) return 'outage';
  return FAILING.includes(error.code) ? 'ca' : undefined;
}

function holdUntilOf({ error, bySolver }: FailedOrder, now: number): number | undefined {
  // The clock may have been set back since the CA answered, which must not add to its wait.
  const setBack = error instanceof Refusal ? Math.max(error.at - now, 0) : 0;
  const until = Math.min((error.retryAt ?? 0) - setBack, now + MAX_RETRY_AFTER);
  return !bySolver && until > now ? until : undefined;
}

export async function noteForCa({ resources, context }: Job, failed: FailedOrder): Promise<void> {
  const { order, error, passed } = failed;
  const { ca, domains } = order.target;
  const now = context.clock.now();
  const [cause, retryAt] = [causeOf(failed), holdUntilOf(failed, now)];
  // Any other `Retry-After` is about this order alone.
  const detail = error instanceof Refusal ? error.detail : domains.join(' ');
  const refused = { error: storeError(error, now), detail, retryAt };
  const firstRequests = resources.limits.firstRequests(ca.server);
  if (cause === 'limit') firstRequests.narrow();
  // A CA that is down counts nothing, and each order would otherwise wait for the others' retries.
  else if (cause === 'outage' && !retryAt) firstRequests.open();
  await resources.cas.update(ca.server, (before) => {
    // An order that the CA has taken may yet be signed.
    const known = cause === 'ca' ? before : afterNoCertificate(before, passed);
    const held = cause === 'limit' || retryAt ? afterRefusal(known, order, refused) : known;
    return cause === 'outage' ? { ...held, down: true } : held;
  });
}

function withoutAName({ csr, allowSubsetOfNames }: CertSettings): string {
  if (csr) return 'To do without a name, make the `csr` without it.';
  if (!allowSubsetOfNames) return WITHOUT_A_NAME;
  return 'A name that keeps failing is left out when time is short. To give it up, take it out of the config.';
}

/** The error with a next step that fits the settings, which the protocol does not know. */
function explained(cert: CertSettings, { error, order, bySolver }: FailedOrder): CertkeepError {
  const { server } = order.target.ca;
  const isAway = server !== cert.ca.server && !bySolver;
  const hint = [
    isAway && `This order went to the fallback ${server}, as \`server\` could not help.`,
    error.hint?.replace(WITHOUT_A_NAME, withoutAName(cert)),
  ]
    .filter(Boolean)
    .join(' ');
  if (hint === (error.hint ?? '')) return error;
  const { code, message, retryAt, transient } = error;
  return new CertkeepError(code, message, { hint, retryAt, transient, cause: error });
}

/** Resolves with the new state, and the error as it is to be told. */
export async function recordFailure(job: LeasedJob, state: Loaded, failed: FailedOrder) {
  const { cert } = state;
  const { followsUp } = failed;
  const error = explained(cert, failed);
  const now = job.context.clock.now();
  const attemptDigest = await attemptDigestOf(cert, job.context);
  const holdUntil = holdUntilOf(failed, now);
  const record = afterFailure(cert, state, {
    ...{ error, holdUntil, attemptDigest, followsUp, now, random: Math.random() },
    inputs: inputsDigest(cert),
    target: failed.order.target,
    cause: causeOf(failed),
    failedNames: failed.error instanceof ValidationError ? failed.error.failedNames : undefined,
  });
  // It may be signed, so neither an outage nor one bad answer after an outage is held against it.
  const isRepeated = state.record.failure?.error.code === error.code;
  const isItsOwn = isRepeated && (failed.wasFound || causeOf(failed) !== 'outage');
  // A failed `preOrder` keeps the CA from being asked at all.
  const wasTried = error.code !== 'pre-order-failed';
  const isStuck =
    wasTried && isItsOwn && !holdUntil && (record.failure?.count ?? 0) % RESUMPTIONS === 0;
  let { order } = record;
  // Resuming would only fetch the same certificate again.
  if (error.code === UNUSABLE) order = leftoversOf(order);
  // The count includes the failures of earlier orders, which must not cost a new one.
  else if (order && isStuck && order.url === failed.resumeUrl) order = { ...order, url: undefined };
  const saved = await saveRecord(job, state, { ...record, order });
  return { state: { ...saved, attemptDigest }, error };
}
