import type { CertStatus } from '../../reconcile/engine.js';
import { isUsable, type Lifetime, lifetimeOf } from '../../reconcile/expiry.js';
import { formatDuration, formatTime } from '../../system/time.js';
import type { Snapshot } from './snapshot.js';
import { STYLE } from './style.js';

/** In the order in which they are shown. */
const TONES = ['bad', 'watch', 'good'] as const;
type Tone = (typeof TONES)[number];
const MOST_NAMES = 6;

/** Markup that is known to be safe. Only `markup` makes it, and that escapes all other text. */
interface Markup {
  source: string;
}
type Piece = string | number | Markup | Markup[];

function markup(literals: TemplateStringsArray, ...pieces: Piece[]): Markup {
  const render = (piece: Piece): string => {
    if (Array.isArray(piece)) return piece.map(render).join('\n');
    if (typeof piece === 'object') return piece.source;
    return String(piece).replace(/[&<>"']/g, (char) => `&#${String(char.charCodeAt(0))};`);
  };
  return { source: String.raw({ raw: literals }, ...pieces.map(render)) };
}

function toneOf(cert: CertStatus): Tone {
  if (cert.needsAttention || cert.state === 'expired' || cert.state === 'revoked') return 'bad';
  return cert.state !== 'valid' || cert.lastError || cert.hooksPending ? 'watch' : 'good';
}

function worstFirst(certs: CertStatus[]): CertStatus[] {
  const ranked = certs.map((cert) => {
    return { cert, rank: TONES.indexOf(toneOf(cert)), end: lifetimeOf(cert)?.end ?? 0 };
  });
  return ranked.sort((a, b) => a.rank - b.rank || a.end - b.end).map(({ cert }) => cert);
}

function relative(time: number, now: number): string {
  return time >= now ? `in ${formatDuration(time - now)}` : `${formatDuration(now - time)} ago`;
}

function bar({ start, end }: Lifetime, renewAt: number | undefined, now: number): Markup {
  const percent = (time: number) =>
    Math.round(Math.min(1, Math.max(0, (time - start) / (end - start || 1))) * 100);
  const left = 100 - percent(now);
  const mark =
    renewAt === undefined ? '' : markup`<i class="renewal" style="left:${percent(renewAt)}%"></i>`;
  return markup`<div class="bar" role="img" aria-label="${left}% of its lifetime is left">
    <i class="left" style="width:${left}%"></i>${mark}</div>`;
}

function life(cert: CertStatus, now: number): Markup {
  const state = markup`<span class="state">${cert.state}${cert.hooksPending ? ', hooks pending' : ''}</span>`;
  const lifetime = lifetimeOf(cert);
  if (!lifetime) {
    return markup`<p class="facts">${state}<span>no real certificate yet</span></p><div class="bar"></div>`;
  }
  const renewAt = cert.renewAt === null ? undefined : Date.parse(cert.renewAt);
  const renewal =
    renewAt === undefined
      ? ''
      : `${renewAt > now ? 'renews' : 'was due'} ${relative(renewAt, now)}`;
  const expiry = `${lifetime.end >= now ? 'expires' : 'expired'} ${relative(lifetime.end, now)}`;
  return markup`<p class="facts">${state}<span>${expiry}</span></p>
    ${bar(lifetime, renewAt, now)}
    <p class="facts quiet"><span>${renewal}</span><span>${formatTime(lifetime.end)}</span></p>`;
}

function errorLine({ lastError, retryAt }: CertStatus, now: number): Piece {
  if (!lastError) return '';
  const next = retryAt === null ? now : Date.parse(retryAt);
  const retry = next > now ? `Next try ${relative(next, now)}.` : '';
  return markup`<p class="problem"><code>${lastError.code}</code> ${lastError.message}
    <span class="quiet">${retry}</span></p>`;
}

function card(cert: CertStatus, now: number): Markup {
  const hidden = cert.domains.length - MOST_NAMES;
  const more = hidden > 0 ? ` and ${String(hidden)} more` : '';
  return markup`<article class="${toneOf(cert)}">
    <div><h2>${cert.name}</h2>
      <p class="quiet">${cert.domains.slice(0, MOST_NAMES).join(', ')}${more}</p>
      <p class="quiet">${lifetimeOf(cert) ? (cert.issuer ?? '') : ''}</p></div>
    <div>${life(cert, now)}</div>${errorLine(cert, now)}</article>`;
}

function headline({ certs, unread }: Snapshot): string {
  const count = (tone: Tone) => certs.filter((cert) => toneOf(cert) === tone).length;
  const [bad, watch] = [count('bad'), count('watch')];
  if (bad > 0)
    return `${String(bad)} ${bad === 1 ? 'certificate needs' : 'certificates need'} attention`;
  if (watch > 0)
    return `Working on ${String(watch)} ${watch === 1 ? 'certificate' : 'certificates'}`;
  if (unread > 0) return 'Reading the certificates';
  return certs.length > 0 ? 'All certificates are in order' : 'No certificates are configured';
}

function banner(title: string, error: Error | undefined): Piece {
  return error ? markup`<p class="banner bad"><strong>${title}</strong> ${error.message}</p>` : '';
}

export function renderPage(snapshot: Snapshot): string {
  const { certs, now, store, configError } = snapshot;
  const title = headline(snapshot);
  return markup`<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>certkeep: ${title}</title><style>${{ source: STYLE }}</style></head>
<body><header><h1>${title}</h1>
<p>certkeep · ${certs.filter(isUsable).length} of ${certs.length} usable · ${formatTime(now)}</p></header>
<main>${banner('The shared store cannot be used:', store?.error)}
${banner('The old config is still in use:', configError)}
${worstFirst(certs).map((cert) => card(cert, now))}</main>
<footer>A bar runs from issue to expiry. Its coloured part is the time left, and the mark is the renewal.
<a href="status.json">status.json</a> · <a href="metrics">metrics</a></footer></body></html>
`.source;
}
