// Schema 1's first release drops the fields of a shared certificate that it does not know, but keeps
// the entries of `holds` that are for other names. So later fields are stored in one such entry,
// each under the name of the part that it belongs to. Hosts on that release then neither lose them
// nor find anything to rewrite.
import { digestOf } from '../state/digests.js';
import type { Issued } from '../state/records.js';
import type { SharedCert } from './shared-cert.js';

type Fields = Record<string, unknown>;

const CARRIER = 'additions';

const FIRST_FIELDS = {
  record: 'current replaced settings failures holds order regenerate compromisedKeyIds',
  issued: 'fingerprint server profile at earlyStreak window windowCheckAt crlCheckAt revokedAt',
  window: 'start end renewAt urgent',
  order: 'digest keyPem url challenges',
  failure: 'count retryAt digest error',
  hold: 'until digest',
};

type Change = <Part extends object>(
  part: Part,
  kind: keyof typeof FIRST_FIELDS,
  name: string,
) => Part;

/** A part's name changes when another takes its place, which then does not get its fields. */
function mapParts(shared: SharedCert, change: Change): SharedCert {
  const { current, order, failures, holds } = shared;
  const changeIssued = (issued: Issued): Issued => {
    const { fingerprint, window } = issued;
    return {
      ...change(issued, 'issued', `issued ${fingerprint}`),
      window: window && change(window, 'window', `window ${digestOf(fingerprint, window.start)}`),
    };
  };
  return {
    ...change(shared, 'record', 'record'),
    current: current && { ...current, issued: changeIssued(current.issued) },
    order: order && change(order, 'order', `order ${digestOf(order.digest, order.keyPem)}`),
    failures: failures.map((one) => change(one, 'failure', digestOf(one.digest, one.error.at))),
    holds: holds.map((one) => change(one, 'hold', `hold ${digestOf(one.digest, one.until)}`)),
  };
}

export function packAdditions(shared: SharedCert): SharedCert {
  const parts: Record<string, Fields> = {};
  const packed = mapParts(shared, (part, kind, name) => {
    const first = FIRST_FIELDS[kind].split(' ');
    const fields = Object.entries(part).filter(([, value]) => value !== undefined);
    const later = fields.filter(([key]) => !first.includes(key));
    if (later.length > 0) parts[name] = Object.fromEntries(later);
    return Object.fromEntries(fields.filter(([key]) => first.includes(key))) as typeof part;
  });
  if (Object.keys(parts).length === 0) return packed;
  const carrier = { digest: CARRIER, until: 0, parts };
  return { ...packed, holds: [carrier, ...packed.holds] };
}

export function unpackAdditions(stored: SharedCert): SharedCert {
  const carrier: { digest: string; parts?: Record<string, Fields> } | undefined = stored.holds.find(
    ({ digest }) => digest === CARRIER,
  );
  if (!carrier) return stored;
  const holds = stored.holds.filter(({ digest }) => digest !== CARRIER);
  return mapParts({ ...stored, holds }, (part, _kind, name) => ({
    ...carrier.parts?.[name],
    ...part,
  }));
}
