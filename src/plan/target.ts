// Which CA is asked for which names, and when. A round of orders starts with all names at `server`.
// Within the back-off that follows a failure, it may go on to a fallback, or with fewer names.
import type { CaSettings, CertSettings } from '../config/settings.js';
import type { CaHold, CaRecords } from '../state/cas.js';
import { namesDigest, orderDigest } from '../state/digests.js';
import type { CertRecord, Issued, StoredError } from '../state/records.js';
import { DAY } from '../system/time.js';
import { sameNames } from '../x509/names.js';
import type { CertFacts } from '../x509/types.js';
import { urgentAt } from './due.js';
import { holdsOn, type Order } from './holds.js';

/** A wait that a CA has asked for, as it binds one certificate. */
export interface Hold {
  scope: CaHold['scope'];
  until: number;
  reason: string;
  error: StoredError | undefined;
}

export interface Situation {
  cert: CertSettings;
  /** Of the real certificate in use. */
  facts: CertFacts | undefined;
  issued: Issued | undefined;
  record: CertRecord;
  cas: CaRecords | undefined;
  now: number;
}

/** How many failed validations make a name one that keeps failing. */
const FAILURES_OF_A_DEAD_NAME = 2;

/** The settings as they are at `server`, and then at each fallback. */
export function atEachCa(cert: CertSettings): CertSettings[] {
  return [cert, ...(cert.fallback ?? []).map((fallback) => ({ ...cert, ...fallback }))];
}

/** The CA that issued a certificate, if the settings still name it. */
export function caOf(cert: CertSettings, issued: Issued | undefined): CaSettings | undefined {
  return atEachCa(cert).find(({ ca }) => ca.server === (issued ?? cert.ca).server)?.ca;
}

/** The settings at each other CA that may have issued a certificate, if its `server` is presumed. */
export function otherIssuers(cert: CertSettings, issued: Pick<Issued, 'server' | 'presumed'>) {
  return issued.presumed ? atEachCa(cert).filter(({ ca }) => ca.server !== issued.server) : [];
}

/** Whether these settings' `server` and `profile` gave this certificate, or had a fallback do so. */
export function answersTo(issued: Issued, cert: CertSettings): 'server' | 'both' | undefined {
  const asked = [issued, issued.insteadOf].find((one) => one?.server === cert.ca.server);
  return asked && (asked.profile === cert.profile ? 'both' : 'server');
}

/** Whom to ask for a certificate's renewal window. A fallback's outlasts its place in the settings. */
export function watchedAt(cert: CertSettings, issued: Issued): CaSettings | undefined {
  const named = caOf(cert, issued);
  if (named || !answersTo(issued, cert)) return named;
  return { ...cert.ca, server: issued.server, eab: undefined };
}

/** The names that were knowingly left out. Undefined if the names differ in any other way. */
export function namesLeftOut(
  cert: CertSettings,
  facts: CertFacts,
  issued: Issued | undefined,
): string[] | undefined {
  const known = cert.allowSubsetOfNames ? issued?.missingNames : undefined;
  const missing = known?.filter((name) => cert.domains.includes(name)) ?? [];
  return sameNames(cert.domains, [...facts.domains, ...missing]) ? missing : undefined;
}

/** Undefined unless some names, and not all, keep failing. A CSR's names cannot be changed. */
export function withoutDeadNames(cert: CertSettings, { failure }: CertRecord) {
  if (!cert.allowSubsetOfNames || cert.csr) return undefined;
  const dead = failure?.names?.filter(({ count }) => count >= FAILURES_OF_A_DEAD_NAME) ?? [];
  const domains = cert.domains.filter((domain) => !dead.some(({ name }) => name === domain));
  return domains.length > 0 && domains.length < cert.domains.length
    ? { ...cert, domains }
    : undefined;
}

/** For messages: how an order differs from the settings, with a space before it. */
export function departureOf(cert: CertSettings, target: CertSettings): string {
  const left = cert.domains.filter((name) => !target.domains.includes(name));
  const from = target.ca.server === cert.ca.server ? '' : ` from the fallback ${target.ca.server}`;
  return left.length > 0 ? `${from} without ${left.join(', ')}` : from;
}

/** An order that a limit has stopped may have been a new one, in place of the one on record. */
function isOpen(target: CertSettings, { order, failure }: CertRecord): boolean {
  if (!order?.url || failure?.error.code === 'rate-limited') return false;
  return order.digest === orderDigest(target);
}

export function orderOf(target: CertSettings, { facts, issued, record, now }: Situation): Order {
  const isOwn = facts !== undefined && issued?.server === target.ca.server;
  const window = isOwn ? issued.window : undefined;
  return {
    target,
    isRenewal: isOwn && sameNames(facts.domains, target.domains),
    isInWindow: window !== undefined && window.start <= now && now < window.end,
    isOpen: isOpen(target, record),
  };
}

/** The holds that bind an order now. */
export function holdsOf(target: CertSettings, situation: Situation): Hold[] {
  const { record, cas, now } = situation;
  const ca = cas?.[target.ca.server];
  const holds = (ca ? holdsOn(ca, orderOf(target, situation), now) : [])
    .filter(({ until }) => until > now)
    .map(({ scope, until, error }): Hold => ({ scope, until, reason: error.message, error }));
  const { hold, failure } = record;
  // Under a clock that was days ahead, the CA's hour became as many days.
  const misdated = failure !== undefined && failure.error.at > now + DAY;
  if (!hold || hold.until <= now || misdated || hold.digest !== namesDigest(target)) return holds;
  if (holds.some(({ until }) => until >= hold.until)) return holds;
  const reason = failure?.error.message ?? 'the CA asked to wait';
  return [...holds, { scope: 'certificate', until: hold.until, reason, error: failure?.error }];
}

function isAtRisk({ facts, issued }: Situation, time: number): boolean {
  return !facts || issued?.revokedAt !== undefined || time >= urgentAt(facts);
}

export interface Choice {
  target: CertSettings;
  /** In the past if the order may go now. */
  at: number;
  /** It goes on with the round that the last failure was part of. */
  followsUp: boolean;
}

export interface Round {
  backOffEnd: number;
  /** The failure that began the back-off, while that lasts. */
  failure: CertRecord['failure'];
  /** The certificate in use has all that can be had but for its missing names. */
  onlyForMissingNames: boolean;
}

export function chooseTarget(situation: Situation, round: Round): Choice {
  const { cert, record, now } = situation;
  const { backOffEnd, failure, onlyForMissingNames } = round;
  const mayDropNames = !onlyForMissingNames && isAtRisk(situation, now);
  let soonest = Infinity;
  for (const whole of atEachCa(cert)) {
    const subset = mayDropNames ? withoutDeadNames(whole, record) : undefined;
    const dropsNames = subset !== undefined && failure?.next === 'subset';
    const target = subset && (dropsNames || isOpen(subset, record)) ? subset : whole;
    const heldUntil = Math.max(0, ...holdsOf(target, situation).map(({ until }) => until));
    if (heldUntil <= now && !failure?.passed?.includes(whole.ca.server)) {
      const followsUp = dropsNames || failure?.next === 'fallback';
      return { target, at: followsUp ? 0 : backOffEnd, followsUp };
    }
    soonest = Math.min(soonest, Math.max(heldUntil, backOffEnd));
    if (onlyForMissingNames || !isAtRisk(situation, Math.max(heldUntil, now))) break;
  }
  return { target: cert, at: soonest, followsUp: false };
}
