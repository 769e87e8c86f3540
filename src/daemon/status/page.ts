// The status page. Its size does not depend on the number of certificates.
import type { CertStatus } from '../../reconcile/engine.js';
import { isUsable } from '../../reconcile/expiry.js';
import type { CertkeepError } from '../../system/errors.js';
import { formatTime } from '../../system/time.js';
import { calendar } from './calendar.js';
import { card, MOST_ALONE } from './card.js';
import { healthyTable, historyList, troubleList } from './lists.js';
import { counted, figure, markup, nextStep, prose, type Markup, type Piece } from './markup.js';
import type { Snapshot } from './snapshot.js';
import { STYLE } from './style.js';
import { codesOf, CONDITIONS, isFiltered, linkTo, select, shownBy, tally, toneOf } from './view.js';
import type { Tone, View } from './view.js';

const MOST_CODES = 8;

type Counts = Record<Tone, number>;

function headline({ certs, unread, store, configError }: Snapshot, counts: Counts): [Tone, string] {
  const { bad, watch } = counts;
  if (bad > 0)
    return ['bad', `${counted(bad, 'certificate needs', 'certificates need')} attention`];
  if (store?.error ?? configError) return ['bad', 'certkeep needs attention'];
  if (watch > 0) return ['watch', `${counted(watch, 'certificate')} to keep an eye on`];
  if (unread > 0) return ['watch', 'Reading the certificates'];
  if (certs.length === 0) return ['watch', 'No certificates are configured'];
  return ['good', 'All certificates are in order'];
}

function banners({ store, configError, unsentNotifications, unread }: Snapshot): Piece {
  const banner = (tone: Tone, title: string, text: Piece, hint?: string) =>
    markup`<div class="banner ${tone}"><p><b class="state">${title}</b> ${text}</p>${nextStep(hint)}</div>`;
  const failure = (title: string, error: CertkeepError | undefined) =>
    error && banner('bad', title, [prose(error.message), ` (${error.code})`], error.hint);
  const unsent = `${counted(unsentNotifications, 'notification is', 'notifications are')} not sent yet.`;
  const toRead = `${counted(unread, 'certificate is', 'certificates are')} not read yet,`;
  return [
    failure('The shared store cannot be used:', store?.error),
    failure('The old config is still in use:', configError),
    unsentNotifications > 0 &&
      banner('watch', unsent, '', 'If that lasts, run `certkeep notify --test`.'),
    unread > 0 && banner('watch', toRead, 'and so left out here.'),
  ];
}

function summary(certs: CertStatus[], counts: Counts, view: View): Markup {
  const chosen = (is: boolean) => is && markup` aria-current="true"`;
  const tile = (tone: Tone, show: string, label: string) =>
    markup`<a class="tile ${counts[tone] > 0 && tone}" href="${linkTo({ show })}"${chosen(view.show === show)}><b>${figure(counts[tone])}</b> ${label}</a>`;
  const chip = (to: View, label: Piece, count: number) =>
    markup`<a class="chip" href="${linkTo(to)}"${chosen(to.show === view.show && to.code === view.code)}>${label} <b>${figure(count)}</b></a> `;
  const conditions = CONDITIONS.flatMap(([show, label, has]) => {
    const count = certs.filter(has).length;
    return count > 0 ? chip({ show }, label, count) : [];
  });
  const codes = [...tally(certs.flatMap((cert) => [...new Set(codesOf(cert))]))]
    .sort((a, b) => b[1] - a[1])
    .slice(0, MOST_CODES)
    .map(([code, count]) => chip({ code }, markup`<code>${code}</code>`, count));
  const line = (title: string, chips: Markup[]) =>
    chips.length > 0 && markup`<p class="chips"><span class="quiet">${title}</span> ${chips}</p>`;
  return markup`<nav id="summary" aria-label="Summary"><div class="tiles">
${tile('bad', 'attention', counts.bad === 1 ? 'needs attention' : 'need attention')}
${tile('watch', 'watch', 'to keep an eye on')}${tile('good', 'healthy', 'healthy')}</div>
${line('States', conditions)}${line('Errors', codes)}
<p class="jump quiet">Below: <a href="#calendar">coming renewals</a> · <a href="#history">recent history</a></p></nav>`;
}

function filter(view: View, found: number): Markup {
  const { q, show, code, day } = view;
  const kept = Object.entries({ show, code, day }).map(
    ([name, value]) => value && markup`<input type="hidden" name="${name}" value="${value}">`,
  );
  const terms = [
    shownBy(view)?.[1] ?? show,
    code && `with ${code}`,
    day && `renewing on ${day}`,
    q && `matching “${q}”`,
  ];
  const result = markup`<p id="found"><b>${found > 0 ? counted(found, 'certificate') : 'No certificate'}</b>
· ${terms.filter(Boolean).join(' · ')} · <a href="?">show all</a></p>`;
  return markup`<form role="search" action="?">${kept}
<input type="search" name="q" value="${q}" aria-label="Filter" placeholder="Name, address, issuer or error">
<button>Filter</button>${isFiltered(view) && result}</form>`;
}

function overview({ certs, now, history }: Snapshot, counts: Counts, view: View): Piece {
  if (certs.length === 0) return false;
  const found = select(certs, view);
  const troubled = found.filter((cert) => toneOf(cert) !== 'good');
  const healthy = found.filter((cert) => toneOf(cert) === 'good');
  const names = isFiltered(view) ? new Set(found.map(({ name }) => name)) : undefined;
  const events = history.filter(({ cert }) => names?.has(cert) ?? true);
  return markup`<div class="columns"><div>${summary(certs, counts, view)}${filter(view, found.length)}
${troubleList(troubled, now, view)}${healthyTable(healthy, now, view)}</div>
<aside>${calendar(certs, now, view)}${historyList(events, now)}</aside></div>`;
}

function oneCertificate({ certs, now, history }: Snapshot, name: string): Markup {
  const cert = certs.find((each) => each.name === name);
  const events = history.filter((entry) => entry.cert === name);
  // A name that only the query has is not put into a command, which someone might copy.
  const isKnown = cert !== undefined || events.length > 0;
  return markup`<h2><a href="?">All certificates</a> › ${name}</h2>
${cert ? card(cert, now, MOST_ALONE) : markup`<p class="banner watch">The daemon has no certificate of this name.</p>`}
${isKnown && historyList(events, now, name)}`;
}

export function renderPage(snapshot: Snapshot, view: View): string {
  const { certs, now, host, unread } = snapshot;
  const counts = { bad: 0, watch: 0, good: 0 };
  for (const cert of certs) counts[toneOf(cert)]++;
  const [tone, title] = headline(snapshot, counts);
  const body =
    view.cert === undefined
      ? overview(snapshot, counts, view)
      : oneCertificate(snapshot, view.cert);
  return markup`<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>${host}: ${title} · certkeep</title><style>${{ source: STYLE }}</style></head>
<body><header class="${tone}"><p class="facts"><span>certkeep on <b>${host}</b></span>
<span class="quiet">${figure(certs.filter(isUsable).length)} of ${figure(certs.length + unread)} usable · <span class="when">${formatTime(now)}</span></span></p>
<h1>${title}</h1></header>
<main>${banners(snapshot)}${body}</main>
<footer class="quiet">A bar runs from issue to expiry. Its coloured part is the time left, and the mark is the renewal.
<a href="status.json">status.json</a> · <a href="metrics">metrics</a></footer></body></html>
`.source;
}
