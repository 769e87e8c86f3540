// What is worth telling about a certificate that works, for now.
import type { CertSettings } from '../config/settings.js';
import type { Issued } from '../state/records.js';
import { formatTime } from '../system/time.js';
import type { CertFacts } from '../x509/types.js';

function ofChain(facts: CertFacts, issued: Issued | undefined, now: number): string | undefined {
  const ends = (time: number): string =>
    `${time > now ? 'expires' : 'expired'} at ${formatTime(time)}`;
  if (facts.issuerNotAfter) {
    const remedy = issued?.sameIssuer
      ? '; the CA still signs with it, so renew that issuer, then run `certkeep issue --force`'
      : '';
    return `it lasts only as long as its issuer ${facts.issuer}, which ${ends(facts.issuerNotAfter)}${remedy}`;
  }
  if (!facts.chainNotAfter) return undefined;
  return `a certificate higher up its chain ${ends(facts.chainNotAfter)}; clients that need that one refuse the chain, and \`preferredChain\` may offer another`;
}

function ofPreferredChain(cert: CertSettings, issued: Issued | undefined): string | undefined {
  if (issued?.preferredChain === undefined || issued.server !== cert.ca.server) return undefined;
  if (issued.preferredChain === (cert.preferredChain ?? '')) return undefined;
  return 'preferredChain has changed, and takes effect with the next renewal, or now with `certkeep issue --force`';
}

export function warningsOf(
  cert: CertSettings,
  known: { facts: CertFacts | undefined; issued: Issued | undefined; renewAt?: number | undefined },
  now: number,
): string[] {
  const { facts, issued, renewAt } = known;
  if (!facts || facts.selfSigned) return [];
  const changed = ofPreferredChain(cert, issued);
  const when = renewAt === undefined ? '' : `; it renews at ${formatTime(renewAt)}`;
  return [ofChain(facts, issued, now), changed && changed + when].filter(
    (one) => one !== undefined,
  );
}
