import type { RenewalWindow } from '../acme/issuer.js';
import { parseCronWindow } from '../config/cron-window.js';
import type { CertSettings } from '../config/settings.js';
import type { Issued } from '../state/records.js';
import { DAY, HOUR } from '../system/time.js';
import type { CertFacts } from '../x509/types.js';

type Validity = Pick<CertFacts, 'notBefore' | 'notAfter'> &
  Partial<Pick<CertFacts, 'issuerNotAfter'>>;

/** A certificate is no good once its issuer has expired. */
export function expiryOf({ notAfter, issuerNotAfter }: Validity): number {
  return issuerNotAfter ?? notAfter;
}

/** How long a certificate is kept, by how many before it the CA had replaced early. */
const EARLY_PAUSES = { window: [0, 12 * HOUR], revoked: [0, 0, 12 * HOUR] };

export function lifetimeOf({ notBefore, notAfter }: Validity): number {
  return notAfter - notBefore;
}

function dueByLifetime(facts: Validity): number {
  const lifetime = lifetimeOf(facts);
  return facts.notAfter - lifetime / (lifetime <= 10 * DAY ? 2 : 3);
}

/** An arrival in the future dates from a clock that was ahead, so the CA's own date stands in. */
function withTrueArrival<T extends Issued | undefined>(issued: T, facts: Validity, now: number): T {
  return issued && issued.at > now + HOUR ? { ...issued, at: facts.notBefore } : issued;
}

/** No setting renews before a third of the time that the certificate had when it arrived. */
export function earliestRoutine(facts: Validity, issued: Issued | undefined): number {
  const arrived = Math.min(Math.max(facts.notBefore, issued?.at ?? 0), facts.notAfter);
  return arrived + (facts.notAfter - arrived) / 3;
}

/** A CA may ask for a replacement at once, but not again and again. */
function earliestOnRequest(
  facts: Validity,
  issued: Issued,
  cause: keyof typeof EARLY_PAUSES,
): number {
  const pause = EARLY_PAUSES[cause][issued.earlyStreak] ?? 3 * DAY;
  return pause === 0 ? 0 : Math.min(issued.at + pause, earliestRoutine(facts, issued));
}

/** When a revoked certificate is replaced. */
export function replacementTime(facts: Validity, issued: Issued, now: number): number {
  const earliest = earliestOnRequest(facts, withTrueArrival(issued, facts, now), 'revoked');
  return Math.max(Math.min(issued.revokedAt ?? now, now), earliest);
}

/** Past this moment nothing holds a renewal back: neither the CA's window nor the operator's. */
export function urgentAt(facts: Validity): number {
  const end = expiryOf(facts);
  return end - Math.max(end - facts.notBefore, 0) / 6;
}

/** RFC 9773 section 4.2: a random moment, which stays for as long as the window does. */
export function chooseMoment(
  { start, end }: RenewalWindow,
  known: { facts: Validity; issued: Issued },
  now: number,
  random: number,
): NonNullable<Issued['window']> {
  const before = known.issued.window;
  if (before?.start === start && before.end === end) return before;
  // A window pulled into the past is how a CA announces a revocation.
  const urgent = start <= now && end < dueByLifetime(known.facts) && end <= now + DAY;
  return { start, end, renewAt: Math.floor(start + random * (end - start)), urgent };
}

export function validMinDaysWarning(cert: CertSettings, facts: Validity): string | undefined {
  if ((cert.validMinDays ?? 0) * DAY <= (lifetimeOf(facts) * 2) / 3) return undefined;
  const days = String(Number((lifetimeOf(facts) / DAY).toPrecision(2)));
  return `validMinDays is ${String(cert.validMinDays)}, but the certificate lasts ${days} days: it is renewed later than that asks, to avoid a renewal loop`;
}

function dueBySettings(cert: CertSettings, facts: Validity, issued: Issued | undefined): number {
  const earliest = earliestRoutine(facts, issued);
  const usual = issued?.window
    ? Math.max(
        Math.min(issued.window.renewAt, urgentAt(facts)),
        earliestOnRequest(facts, issued, 'window'),
      )
    : Math.max(dueByLifetime(facts), earliest);
  const wanted = (cert.validMinDays ?? 0) * DAY;
  if (wanted >= lifetimeOf(facts)) return usual;
  return Math.min(usual, Math.max(facts.notAfter - wanted, earliest));
}

/** A window that closes well before the usual time may end in a revocation. */
function deadlineOfCa(facts: Validity, issued: Issued | undefined): number {
  const end = issued?.window?.end ?? Infinity;
  return end < dueByLifetime(facts) - lifetimeOf(facts) / 20 ? end : Infinity;
}

/** A CA that goes on signing with an issuer that is about to expire is asked twice before it does. */
function dueByIssuer(facts: Validity, issued: Issued | undefined): number {
  if (expiryOf(facts) === facts.notAfter) return Infinity;
  const usable = { notBefore: facts.notBefore, notAfter: expiryOf(facts) };
  const due = [dueByLifetime(usable), urgentAt(usable)][issued?.sameIssuer ?? 0] ?? Infinity;
  return Math.floor(Math.min(Math.max(due, earliestRoutine(usable, issued)), usable.notAfter));
}

/** When a sound certificate is renewed. A moment in the past means now. */
export function renewalTime(
  cert: CertSettings,
  facts: Validity,
  issued: Issued | undefined,
  now: number,
): number {
  const leaf = { notBefore: facts.notBefore, notAfter: facts.notAfter };
  const known = withTrueArrival(issued, facts, now);
  return Math.min(dueByLeaf(cert, leaf, known, now), dueByIssuer(facts, known));
}

function dueByLeaf(
  cert: CertSettings,
  facts: Validity,
  issued: Issued | undefined,
  now: number,
): number {
  const due = Math.floor(dueBySettings(cert, facts, issued));
  if (cert.renewWindow === undefined || issued?.window?.urgent) return due;
  const hours = parseCronWindow(cert.renewWindow);
  const from = Math.max(due, now);
  const opening = hours.contains(from) ? due : (hours.nextOpening(from) ?? Infinity);
  if (opening > deadlineOfCa(facts, issued)) return due;
  return Math.max(due, Math.min(opening, Math.floor(urgentAt(facts))));
}
