// The waits that a CA has asked for: what each covers, and how orders start again when it ends.
import type { CertSettings } from '../config/settings.js';
import type { CaHold, CaRecord } from '../state/cas.js';
import { digestOf, namesDigest } from '../state/digests.js';
import type { StoredError } from '../state/records.js';
import { DAY, HOUR, MINUTE } from '../system/time.js';

/** An order, as a CA's limits see it. */
export interface Order {
  target: CertSettings;
  /** This CA issued the certificate in use, for the same names. */
  isRenewal: boolean;
  /** It replaces a certificate inside the renewal window that this CA gave (RFC 9773). */
  isInWindow: boolean;
  /** The CA has taken it already, and may have signed it. */
  isOpen: boolean;
}

interface Limit {
  scope: CaHold['scope'];
  says: RegExp;
  size: number;
  period: number;
  perAccount?: true;
  /** What takes a token. No order does, if this is absent. */
  counts?: 'orders' | 'certificates';
  exempts?: (order: Order) => boolean;
}

const uncounted = ({ isInWindow, isOpen }: Order): boolean => isInWindow || isOpen;
const renewals = (order: Order): boolean => order.isRenewal || uncounted(order);

/** Let's Encrypt's (letsencrypt.org/docs/rate-limits), by the fragment that its refusals link to. */
const LIMITS: Record<string, Limit> = {
  // All that waits for a registration is the certificates of the account that was to be made.
  'new-registrations-per-ip-address': {
    ...{ scope: 'account', perAccount: true, size: 10, period: 3 * HOUR },
    says: /too many new registrations/,
  },
  'new-orders-per-account': {
    ...{ scope: 'account', perAccount: true, size: 300, period: 3 * HOUR },
    ...{ says: /too many new orders.{0,12} from this account/, counts: 'orders' },
    exempts: renewals,
  },
  'new-certificates-per-registered-domain': {
    ...{ scope: 'domain', size: 50, period: 7 * DAY, counts: 'certificates', exempts: renewals },
    says: /too many certificates.{0,12} already issued for "/,
  },
  'new-certificates-per-exact-set-of-identifiers': {
    ...{ scope: 'names', size: 5, period: 7 * DAY, counts: 'certificates', exempts: uncounted },
    says: /too many certificates.{0,12} already issued for this exact set/,
  },
  'authorization-failures-per-identifier-per-account': {
    ...{ scope: 'name', perAccount: true, size: 5, period: HOUR, exempts: uncounted },
    says: /too many failed authorizations/,
  },
};

/** For a limit that several certificates have met, and that came with no `Retry-After`. */
const UNDATED_PAUSE = 10 * MINUTE;
const MOST_HOLDS = 1000;

const accountOf = ({ ca }: CertSettings): string => ca.eab?.kid ?? '';
const withoutWildcard = (name: string): string => name.replace(/^\*\./, '');

function isWithin({ scope, account, subject = '' }: CaHold, target: CertSettings): boolean {
  if (account !== undefined && account !== accountOf(target)) return false;
  const names = target.domains.map(withoutWildcard);
  if (scope === 'name') return names.includes(subject);
  if (scope === 'domain') return names.some((name) => `.${name}`.endsWith(`.${subject}`));
  return scope === 'account' || scope === 'ca' || subject === namesDigest(target);
}

/** An ended hold is remembered until its bucket is full again. */
function isRemembered({ until, bucket, error }: CaHold, now: number): boolean {
  // Under a clock that was days ahead, the CA's hour became as many days.
  if (error.at > now + DAY) return false;
  return now < until + (bucket ? (bucket.size - 1) * bucket.refill : DAY);
}

/** The holds that concern an order, those that have lately ended included. */
export function holdsOn(ca: CaRecord | undefined, order: Order, now: number): CaHold[] {
  return (ca?.holds ?? []).filter(
    (hold) =>
      isRemembered(hold, now) &&
      isWithin(hold, order.target) &&
      !LIMITS[hold.limit]?.exempts?.(order),
  );
}

/** A CA's answer that it is limiting or too busy. */
export interface Refused {
  error: StoredError;
  /** In the CA's own words. */
  detail: string;
  retryAt: number | undefined;
}

function publishedHold(target: CertSettings, refused: Refused): CaHold | undefined {
  const { error, detail, retryAt } = refused;
  const entries = Object.entries(LIMITS);
  const found =
    entries.find(([name]) => detail.includes(`#${name}`)) ??
    entries.find(([, { says }]) => says.test(detail));
  if (!found) return undefined;
  const [limit, { scope, perAccount, counts, period, size: usualSize }] = found;
  // A CA raises a limit on request, and then quotes the new size.
  const size = Number(/\(([1-9]\d{0,8})\)/.exec(detail)?.[1] ?? usualSize);
  const refill = Math.ceil(period / size);
  const quoted = withoutWildcard(/"([^"]{1,255})"/.exec(detail)?.[1]?.toLowerCase() ?? '');
  const subject = scope === 'names' ? namesDigest(target) : quoted;
  const hold = {
    ...{ scope, limit, error, until: retryAt ?? error.at + refill },
    ...(perAccount && { account: accountOf(target) }),
    ...(scope !== 'account' && { subject }),
    ...(counts && { bucket: { size, refill } }),
  };
  return isWithin(hold, target) ? hold : undefined;
}

/** The same for two refusals that differ only in times, counts and identifiers of requests. */
function wordingOf(target: CertSettings, { error, detail }: Refused): string {
  const isAboutNames = target.domains.some((name) => detail.includes(withoutWildcard(name)));
  const words = detail.replace(/\S*\d\S*/g, '');
  return digestOf(error.code, words, isAboutNames && namesDigest(target));
}

/** What cannot be placed holds one certificate, and more once another meets the same. */
function unplacedHold(known: CaHold[], target: CertSettings, refused: Refused): CaHold {
  const { error, retryAt } = refused;
  const [limit, subject, account] = [
    wordingOf(target, refused),
    namesDigest(target),
    accountOf(target),
  ];
  const isLimit = error.code === 'rate-limited';
  const others = known.filter(
    (hold) =>
      hold.limit === limit &&
      hold.subject !== subject &&
      hold.until + HOUR > error.at &&
      (!isLimit || hold.account === account),
  );
  if (others.length === 0) {
    return { scope: 'certificate', account, subject, limit, error, until: retryAt ?? error.at };
  }
  const until = retryAt ?? error.at + UNDATED_PAUSE;
  return { ...(isLimit ? { scope: 'account', account } : { scope: 'ca' }), limit, error, until };
}

function isSame(one: CaHold, other: CaHold): boolean {
  const fields = ['scope', 'account', 'subject', 'limit'] as const;
  return fields.every((field) => one[field] === other[field]);
}

export function afterRefusal(ca: CaRecord, order: Order, refused: Refused): CaRecord {
  const { target } = order;
  const now = refused.error.at;
  const known = ca.holds.filter((hold) => isRemembered(hold, now));
  const hold = publishedHold(target, refused) ?? unplacedHold(known, target, refused);
  const added = [hold];
  // The CA has not exempted this order after all.
  if (LIMITS[hold.limit]?.exempts?.(order)) {
    added.push({ ...unplacedHold([], target, refused), until: hold.until });
  }
  const others = known.filter((old) => !added.some((one) => isSame(old, one)));
  return { ...ca, holds: [...added, ...others].slice(0, MOST_HOLDS) };
}

/** Adds holds that were learned elsewhere, where nothing is known of the same limit. */
export function withHolds(ca: CaRecord, holds: CaHold[], now: number): CaRecord {
  const own = ca.holds.filter((hold) => isRemembered(hold, now));
  const added = holds.filter(
    (hold) => isRemembered(hold, now) && !own.some((one) => isSame(one, hold)),
  );
  return { ...ca, holds: [...own, ...added].slice(0, MOST_HOLDS) };
}

function moved(ca: CaRecord, holds: CaHold[], tokens: number): CaRecord {
  const move = (hold: CaHold): CaHold =>
    hold.bucket && holds.some((one) => isSame(one, hold))
      ? { ...hold, until: hold.until + tokens * hold.bucket.refill }
      : hold;
  return { ...ca, holds: ca.holds.map(move) };
}

/** An order goes past these ended holds, and takes a token from each that has a bucket. */
export function afterAdmission(ca: CaRecord, passed: CaHold[]): CaRecord {
  return moved(ca, passed, 1);
}

/** The CA has taken the order, which is all that can be known of a hold with no bucket. */
export function afterAcceptance(ca: CaRecord, passed: CaHold[]): CaRecord {
  const isOver = (hold: CaHold): boolean =>
    !hold.bucket && passed.some((one) => isSame(one, hold) && one.until === hold.until);
  return { ...ca, holds: ca.holds.filter((hold) => !isOver(hold)) };
}

/** An order that gave no certificate returns its tokens, so that a dead name starves no others. */
export function afterNoCertificate(ca: CaRecord, passed: CaHold[]): CaRecord {
  const unspent = ca.holds.filter(
    (hold) =>
      LIMITS[hold.limit]?.counts === 'certificates' &&
      passed.some((one) => isSame(one, hold) && one.error.at === hold.error.at),
  );
  return moved(ca, unspent, -1);
}
