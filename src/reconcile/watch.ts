import type { CaSettings } from '../config/settings.js';
import { chooseMoment, lifetimeOf } from '../plan/due.js';
import { issuedOf } from '../plan/plan.js';
import { caOf, otherIssuers, watchedAt } from '../plan/target.js';
import { issuedByFallback } from '../plan/transitions.js';
import type { Issued } from '../state/records.js';
import { messageOf, printable, toCertkeepError } from '../system/errors.js';
import { DAY, formatTime, HOUR, MINUTE, SECOND } from '../system/time.js';
import type { CertFacts } from '../x509/types.js';
import { note } from './history.js';
import { planOf, saveRecord, type Job, type LeasedJob } from './job.js';
import type { Loaded } from './read.js';

interface Known {
  facts: CertFacts;
  issued: Issued;
  fullchainPem: string;
}

async function windowAt(job: Job, ca: CaSettings, known: Known): Promise<Partial<Issued>> {
  const { context } = job;
  const issuer = await (await job.resources.issuers()).issuerFor(ca);
  const offered = await issuer.renewalWindow(known.fullchainPem, context);
  const now = context.clock.now();
  if (!offered) return { window: undefined, windowCheckAt: now + DAY };
  // RFC 9773 section 4.3.3. The last window stands.
  if (offered === 'unknown') return { windowCheckAt: now + 6 * HOUR };
  const window = chooseMoment(offered, known, now, Math.random());
  if (window !== known.issued.window && offered.explanationUrl) {
    const moment = formatTime(window.renewAt);
    context.log.warn(`the CA moved its renewal to ${moment}: ${printable(offered.explanationUrl)}`);
  }
  const explained = offered.explanationUrl ? true : undefined;
  return { window: { ...window, explained }, windowCheckAt: offered.nextCheckAt };
}

/** Only its issuer has a window for a certificate, which settles who issued an adopted one. */
async function askForWindow(job: Job, ca: CaSettings, known: Known): Promise<Partial<Issued>> {
  const { issued } = known;
  const asked = windowAt(job, ca, known);
  const found = await asked.catch(() => undefined);
  if (found?.window) return { ...found, presumed: undefined };
  for (const target of otherIssuers(job.cert, issued)) {
    job.context.signal.throwIfAborted();
    const other = await windowAt(job, target.ca, known).catch(() => undefined);
    if (other?.window) return { ...other, ...issuedByFallback(issued, target) };
  }
  return asked;
}

/** A revocation can wait once for the cached list to age, and once for the next look. */
const crlPause = (facts: CertFacts): number => Math.min(DAY, lifetimeOf(facts) / 8);

async function lookInCrl(job: Job, known: Known, isUrgent: boolean): Promise<Partial<Issued>> {
  const pause = crlPause(known.facts);
  const revoked = await (
    await job.resources.crls()
  ).isRevoked(known.fullchainPem, job.context, {
    serverCaFile: caOf(job.cert, known.issued)?.serverCaFile,
    maxAgeMs: isUrgent ? Math.min(MINUTE, pause) : pause,
  });
  const now = job.context.clock.now();
  if (!revoked) return { crlCheckAt: now + pause };
  job.context.log.warn('the CA has revoked this certificate');
  note(job, 'revocation', `the CA has revoked ${known.facts.serial}`);
  return { revokedAt: now };
}

/** Asks the CA about the installed certificate. Silence is no reason to fail: lifetime still rules. */
export async function askCa(job: LeasedJob, state: Loaded): Promise<Loaded> {
  const { facts, pair } = state;
  const issued = issuedOf(state);
  const due = planOf(job, state);
  if (!facts || !pair || !issued || !(due.checkWindow || due.checkCrl)) return state;
  const known = { facts, issued, fullchainPem: pair.fullchainPem };
  const later = (field: 'windowCheckAt' | 'crlCheckAt', what: string) => (error: unknown) => {
    job.context.signal.throwIfAborted();
    job.context.log.warn(`could not fetch ${what}: ${messageOf(error)}`);
    const pause = Math.max(SECOND, Math.min(HOUR, lifetimeOf(facts) / 10));
    const now = job.context.clock.now();
    const asked = Math.min(toCertkeepError(error).retryAt ?? 0, now + DAY);
    return { [field]: Math.max(now + pause, asked) };
  };
  // Another CA knows nothing of this certificate.
  const ca = watchedAt(job.cert, issued);
  const window: Partial<Issued> = !due.checkWindow
    ? {}
    : !ca
      ? { windowCheckAt: job.context.clock.now() + DAY }
      : await askForWindow(job, ca, known).catch(later('windowCheckAt', 'its renewal information'));
  // Whether the key may be used again depends on what the list says now.
  const isUrgent = job.cert.reuseKey && window.window?.urgent === true;
  const looks = due.checkCrl || (isUrgent && issued.crlCheckAt !== undefined);
  const crl =
    looks && (await lookInCrl(job, known, isUrgent).catch(later('crlCheckAt', 'its CRL')));
  return saveRecord(job, state, { ...state.record, issued: { ...issued, ...window, ...crl } });
}
