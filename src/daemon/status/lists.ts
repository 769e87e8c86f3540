// The page's three lists. Each shows a bounded part of what there is.
import type { CertStatus } from '../../reconcile/engine.js';
import type { HistoryEntry } from '../../state/history.js';
import { card, MOST_IN_LIST, nameLink, row } from './card.js';
import { figure, markup, prose, when, type Markup, type Piece } from './markup.js';
import { linkTo, soonestFirst, worstFirst, type View } from './view.js';

const PAGE_SIZES = { trouble: 10, page: 50 };
const EVENTS_OPEN = 8;

/** A page number that is out of range, as in an old link, gives the nearest page. */
function paged(certs: CertStatus[], view: View, key: 'trouble' | 'page', id: string) {
  const size = PAGE_SIZES[key];
  const last = Math.ceil(certs.length / size);
  const current = Math.max(1, Math.min(last, Math.trunc(Number(view[key])) || 1));
  const start = (current - 1) * size;
  const shown = certs.slice(start, start + size);
  if (last <= 1) return { shown, range: figure(certs.length), pager: undefined };

  const link = (page: number, text: string) =>
    markup`<a href="${linkTo({ ...view, [key]: String(page) })}#${id}">${text}</a>`;
  const near = new Set([1, current - 1, current, current + 1, last]);
  const pages = [...near].filter((page) => page >= 1 && page <= last);
  const numbers = pages.map((page, i) => [
    page > (pages[i - 1] ?? 0) + 1 && markup`<span>…</span>`,
    page === current
      ? markup`<b aria-current="page">${figure(page)}</b>`
      : link(page, figure(page)),
  ]);
  return {
    shown,
    range: `${figure(start + 1)}–${figure(start + shown.length)} of ${figure(certs.length)}`,
    pager: markup`<nav class="pager" aria-label="Pages of ${id} certificates">${current > 1 && link(current - 1, 'Previous')}${numbers}${current < last && link(current + 1, 'Next')}</nav>`,
  };
}

export function troubleList(certs: CertStatus[], now: number, view: View): Piece {
  if (certs.length === 0) return false;
  const { shown, range, pager } = paged(worstFirst(certs), view, 'trouble', 'troubled');
  return markup`<section id="troubled"><h2>To look at <small>${range}${certs.length > 1 && ', worst first'}</small></h2>
${shown.map((cert) => card(cert, now, MOST_IN_LIST))}${pager}</section>`;
}

export function healthyTable(certs: CertStatus[], now: number, view: View): Piece {
  if (certs.length === 0) return false;
  const { shown, range, pager } = paged(soonestFirst(certs), view, 'page', 'healthy');
  const served = shown.some((cert) => cert.watched);
  const rehearsed = shown.some((cert) => cert.rehearsal);
  const wide = (title: string) => markup`<th scope="col" class="wide">${title}</th>`;
  return markup`<section id="healthy"><h2>Healthy <small>${range}${certs.length > 1 && ', next renewal first'}</small></h2>
<div class="panel good"><table><thead><tr><th scope="col">Certificate</th>${wide('Lifetime')}
<th scope="col">Renews</th><th scope="col" class="expiry">Expires</th>${served && wide('Served')}${rehearsed && wide('Rehearsed')}</tr></thead>
<tbody>${shown.map((cert) => row(cert, now, { served, rehearsed }))}</tbody></table></div>${pager}</section>`;
}

/** `entries` are newest first. `only` names the certificate, if they are all of one. */
export function historyList(entries: HistoryEntry[], now: number, only?: string): Markup {
  const items = entries.map(({ at, cert, event, message, code }) => {
    const tone = event === 'error' || event === 'revocation' ? 'bad' : 'good';
    return markup`<li class="${tone}"><p class="facts"><span><b class="state">${event}</b> ${only === undefined && nameLink(cert)}</span>
<span class="quiet">${when(at, now)}</span></p><p class="quiet">${prose(message)}${code && ` (${code})`}</p></li>`;
  });
  const [open, earlier] = [items.slice(0, EVENTS_OPEN), items.slice(EVENTS_OPEN)];
  return markup`<section id="history"><h2>Recent history</h2><div class="panel"><ol>${open}</ol>
${earlier.length > 0 && markup`<details><summary>${earlier.length} earlier</summary><ol>${earlier}</ol></details>`}
<p class="quiet">${items.length === 0 && 'Nothing recent. '}<kbd>certkeep history${only && ` ${only}`}</kbd> goes further back.</p></div></section>`;
}
