// Which certificates a request for the page is about, and in what order.
import { domainToASCII } from 'node:url';
import type { CertStatus } from '../../reconcile/engine.js';

const PARAMETERS = ['cert', 'q', 'show', 'code', 'day', 'trouble', 'page'] as const;
const LONGEST_PARAMETER = 300;

/** The page's query. `trouble` and `page` are the page numbers of its two lists. */
export type View = Partial<Record<(typeof PARAMETERS)[number], string | undefined>>;

export function readView(url: string): View {
  const query = new URLSearchParams(/\?(.*)/s.exec(url)?.[1]);
  const view: View = {};
  for (const name of PARAMETERS) {
    const value = query.get(name)?.trim().slice(0, LONGEST_PARAMETER);
    if (value) view[name] = value;
  }
  return view;
}

/** Relative, so that it also holds behind a proxy that serves the page under a path. */
export function linkTo(view: View): string {
  const query = new URLSearchParams();
  for (const name of PARAMETERS) if (view[name]) query.set(name, view[name]);
  return `?${query.toString()}`;
}

export type Tone = 'bad' | 'watch' | 'good';

const serves = ({ watched }: CertStatus, state: string): boolean =>
  watched?.addresses.some((address) => address.state === state) === true;

export function toneOf(cert: CertStatus): Tone {
  if (cert.needsAttention) return 'bad';
  const amiss = cert.watched?.addresses.some(({ state }) => state !== 'ok') === true;
  return cert.state !== 'valid' || amiss || cert.rehearsal?.failures ? 'watch' : 'good';
}

type Mark = [id: string, label: string, has: (cert: CertStatus) => boolean];

const STATES: Mark[] = ['expired', 'revoked', 'missing', 'placeholder', 'due'].map((state) => [
  state,
  state,
  (cert) => cert.state === state,
]);

/** What can be said of a certificate besides its state. */
export const MARKS: Mark[] = [
  ['stale', 'stale', (cert) => serves(cert, 'stale')],
  ['down', 'address down', (cert) => serves(cert, 'down')],
  ['incomplete', 'chain incomplete', (cert) => serves(cert, 'incomplete')],
  ['at-risk', 'at risk', (cert) => cert.rehearsal?.atRisk === true],
  ['pending', 'hooks pending', (cert) => cert.hooksPending],
  ['missing-names', 'names missing', (cert) => cert.missingNames.length > 0],
  ['revoking', 'revocation pending', (cert) => cert.pendingRevocations.length > 0],
  ['warning', 'warning', (cert) => cert.warnings.length > 0],
  ['hold', 'on hold', (cert) => cert.holds.length > 0],
  ['fallback', 'fallback CA', (cert) => cert.fallback],
];

export const CONDITIONS = [...STATES, ...MARKS];

const SHOWN: Mark[] = [
  ['attention', 'needing attention', (cert) => toneOf(cert) === 'bad'],
  ['watch', 'to keep an eye on', (cert) => toneOf(cert) === 'watch'],
  ['healthy', 'healthy', (cert) => toneOf(cert) === 'good'],
  ...CONDITIONS,
];

export const shownBy = ({ show }: View): Mark | undefined => SHOWN.find(([id]) => id === show);

export function codesOf({ lastError, watched, rehearsal }: CertStatus): string[] {
  const codes = lastError ? [lastError.code] : [];
  for (const { error } of watched?.addresses ?? []) if (error) codes.push(error.code);
  for (const { result, code } of rehearsal?.findings ?? [])
    if (result === 'failed') codes.push(code);
  return codes;
}

/** The UTC date of a renewal that is still to come. */
export function renewalDayOf({ state, renewAt }: CertStatus): string | undefined {
  return state === 'valid' ? renewAt?.slice(0, 10) : undefined;
}

function finder(q: string): (cert: CertStatus) => boolean {
  const text = q.toLowerCase();
  // Names are kept in Punycode, and one may be covered by a wildcard.
  const ascii = /^[ -~]*$/.test(text) ? text : domainToASCII(text) || text;
  const wildcard = ascii.replace(/^[^.]+/, '*');
  const isIn = (field: string | null | undefined) => field?.toLowerCase().includes(text) === true;
  return ({ name, domains, issuer, lastError, watched }) =>
    domains.some((domain) => domain.includes(ascii) || domain === wildcard) ||
    [name, issuer, lastError?.code, lastError?.message].some(isIn) ||
    watched?.addresses.some(({ address, ip }) => isIn(address) || isIn(ip)) === true;
}

export const isFiltered = ({ q, show, code, day }: View): boolean =>
  (q ?? show ?? code ?? day) !== undefined;

export function select(certs: CertStatus[], view: View): CertStatus[] {
  const { q, show, code, day } = view;
  const finds = q === undefined ? undefined : finder(q);
  const has = shownBy(view)?.[2];
  return certs.filter(
    (cert) =>
      (show === undefined || has?.(cert) === true) &&
      (day === undefined || renewalDayOf(cert) === day) &&
      (code === undefined || codesOf(cert).includes(code)) &&
      (finds?.(cert) ?? true),
  );
}

/** Times in ISO 8601 sort as text. */
const compare = (a: string | null, b: string | null): number =>
  a === b ? 0 : (a ?? '') < (b ?? '') ? -1 : 1;

/** What clients meet now comes first. Placeholders come after it: they may be a new fleet's thousands. */
function rankOf(cert: CertStatus): number {
  if (!cert.needsAttention) return 4;
  if (['expired', 'revoked', 'missing'].includes(cert.state)) return 0;
  if (serves(cert, 'stale') || serves(cert, 'down')) return 1;
  return cert.state === 'placeholder' && !cert.lastError ? 3 : 2;
}

export function worstFirst(certs: CertStatus[]): CertStatus[] {
  const ranked = certs.map((cert) => ({ cert, rank: rankOf(cert) }));
  ranked.sort((a, b) => a.rank - b.rank || compare(a.cert.notAfter, b.cert.notAfter));
  return ranked.map(({ cert }) => cert);
}

export const soonestFirst = (certs: CertStatus[]): CertStatus[] =>
  [...certs].sort((a, b) => compare(a.renewAt, b.renewAt));

export function tally(keys: (string | undefined)[]): Map<string, number> {
  const counts = new Map<string, number>();
  for (const key of keys) if (key !== undefined) counts.set(key, (counts.get(key) ?? 0) + 1);
  return counts;
}
