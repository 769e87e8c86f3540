// One certificate: in full as a card, or as a row of the table.
import type { CertStatus } from '../../reconcile/engine.js';
import { lifetimeOf } from '../../reconcile/expiry.js';
import { formatTime } from '../../system/time.js';
import { counted, markup, nextStep, prose, someOf, when } from './markup.js';
import type { Markup, Piece } from './markup.js';
import { linkTo, MARKS, toneOf, type Tone } from './view.js';

/** Of names, addresses and findings, on a card in the list and on a certificate's own page. */
export const MOST_IN_LIST = 5;
export const MOST_ALONE = 500;

const SERVED = { ok: 'good', incomplete: 'watch', stale: 'bad', down: 'bad' } as const;

export function nameLink(name: string): Markup {
  const labels = name.split(/(?=\.)/).map((label, i) => [i > 0 && markup`<wbr>`, label]);
  return markup`<a class="name" href="${linkTo({ cert: name })}">${labels}</a>`;
}

function tags(cert: CertStatus): Markup[] {
  const marks = MARKS.filter(([, , has]) => has(cert));
  return marks.map(([, label]) => markup` <span class="tag">${label}</span>`);
}

function bar(cert: CertStatus, now: number): Markup {
  const lifetime = lifetimeOf(cert);
  if (!lifetime) return markup`<div class="bar"></div>`;
  const { start, end } = lifetime;
  const percent = (time: number) =>
    Math.round(Math.min(1, Math.max(0, (time - start) / (end - start || 1))) * 100);
  const left = 100 - percent(now);
  const mark =
    cert.renewAt &&
    markup`<i class="renewal" style="left:${percent(Date.parse(cert.renewAt))}%"></i>`;
  return markup`<div class="bar" role="img" aria-label="${left}% of its lifetime is left"><i class="left" style="width:${left}%"></i>${mark}</div>`;
}

function life(cert: CertStatus, now: number): Markup {
  const state = markup`<span class="state">${cert.state}</span>`;
  const end = lifetimeOf(cert)?.end;
  if (end === undefined) {
    return markup`<p class="facts">${state}<span>no real certificate yet</span></p>${bar(cert, now)}`;
  }
  const renewAt = Date.parse(cert.renewAt ?? '');
  const toCome = cert.state === 'valid' && markup`renews ${when(renewAt || now, now)}`;
  const renewal = renewAt <= now ? markup`was due ${when(renewAt, now)}` : toCome;
  return markup`<p class="facts">${state}<span>${end > now ? 'expires' : 'expired'} ${when(end, now)}</span></p>
    ${bar(cert, now)}
    <p class="facts quiet"><span>${renewal}</span><span>${formatTime(end)}</span></p>`;
}

function note(label: string, body: Piece): Markup {
  return markup`<div class="note"><dt>${label}</dt><dd>${body}</dd></div>`;
}

interface Cause {
  code: string;
  message: string;
}

function cause({ code, message }: Cause, tone: Tone): Markup {
  return markup`<p class="problem"><code class="${tone}">${code}</code> ${prose(message)}</p>`;
}

function andMore({ name }: CertStatus, count: number): Piece {
  return (
    count > 0 &&
    markup`<p class="quiet"><a href="${linkTo({ cert: name })}">and ${count} more</a></p>`
  );
}

function errorNote({ lastError, retryAt, failures }: CertStatus, now: number): Piece {
  if (!lastError) return false;
  const streak = failures > 1 && ` · ${counted(failures, 'order')} failed in a row`;
  const retry = retryAt && Date.parse(retryAt) > now && markup` · next try ${when(retryAt, now)}`;
  return note('Error', [
    cause(lastError, 'bad'),
    nextStep(lastError.hint),
    markup`<p class="quiet">${when(lastError.at, now)}${streak}${retry}</p>`,
  ]);
}

function holdsNote(cert: CertStatus, now: number, most: number): Piece {
  const lines = cert.holds
    .slice(0, most)
    .map(({ scope, until, reason }) => [
      markup`<p>Until ${formatTime(Date.parse(until))}, ${when(until, now)} <span class="quiet">· scope: ${scope}</span></p>`,
      reason !== cert.lastError?.message && markup`<p>${prose(reason)}</p>`,
    ]);
  return lines.length > 0 && note('On hold', [lines, andMore(cert, cert.holds.length - most)]);
}

/** A next step that several lines share is given once, after the last of them. */
function withSteps<T>(items: T[], line: (item: T) => Piece, hintOf: (item: T) => string | null) {
  const hints = items.map(hintOf);
  return items.map((item, i) => [line(item), hints[i] !== hints[i + 1] && nextStep(hints[i])]);
}

function watchedNote(cert: CertStatus, now: number, most: number): Piece {
  if (!cert.watched) return false;
  const { at, addresses } = cert.watched;
  const wrongFirst = [...addresses].sort((a, b) => Number(!a.error) - Number(!b.error));
  const lines = withSteps(
    wrongFirst.slice(0, most),
    ({ address, ip, state, error }) => {
      const place = ip === null || address.includes(ip) ? address : `${address} at ${ip}`;
      return markup`<p class="served"><b class="state ${SERVED[state]}">${state}</b> ${place}</p>
        ${error && cause(error, SERVED[state])}`;
    },
    ({ error }) => error?.hint ?? null,
  );
  const asked = markup`<p class="quiet">asked ${when(at, now)}</p>`;
  return note('Served', [lines, andMore(cert, addresses.length - most), asked]);
}

function rehearsalNote(cert: CertStatus, now: number, most: number): Piece {
  if (!cert.rehearsal) return false;
  const { at, failures, atRisk, findings } = cert.rehearsal;
  const failed = atRisk ? 'bad' : 'watch';
  const streak = failures > 1 && ` ${String(failures)} times in a row, last`;
  const outcome = failures
    ? markup`<b class="state ${failed}">failed</b>${streak} ${when(at, now)}${atRisk && ': the renewal is at risk'}`
    : markup`<b class="state good">passed</b> ${when(at, now)}`;
  const lines = withSteps(
    findings.slice(0, most),
    (finding) => cause(finding, finding.result === 'failed' ? failed : 'watch'),
    ({ hint }) => hint,
  );
  return note('Rehearsal', [
    markup`<p>${outcome}</p>`,
    lines,
    andMore(cert, findings.length - most),
  ]);
}

function notes(cert: CertStatus, now: number, most: number): Piece[] {
  const { missingNames, fallback, hooksPending, lastError, hosts, pendingRevocations } = cert;
  return [
    errorNote(cert, now),
    hooksPending &&
      !lastError &&
      note('Pending', 'Its copies, hooks or checks have yet to succeed.'),
    pendingRevocations.length > 0 &&
      note(
        'Revocation',
        `The CA has not yet confirmed it for ${someOf(pendingRevocations, most)}.`,
      ),
    cert.warnings.map((warning) => note('Warning', prose(warning))),
    holdsNote(cert, now, most),
    missingNames.length > 0 && note('Names', `Issued without ${someOf(missingNames, most)}.`),
    fallback &&
      note(
        'Fallback',
        prose('Issued by a fallback CA. The next renewal starts at `server` again.'),
      ),
    watchedNote(cert, now, most),
    rehearsalNote(cert, now, most),
    hosts && note('Held by', someOf(hosts, most) || 'no host yet'),
  ];
}

export function card(cert: CertStatus, now: number, most: number): Markup {
  const { name, domains, issuer, serial } = cert;
  const isReal = lifetimeOf(cert) !== undefined;
  return markup`<article class="${toneOf(cert)}">
    <div><h3>${nameLink(name)}${tags(cert)}</h3>
      <p class="quiet">${domains.join() !== name && someOf(domains, most)}</p>
      <p class="quiet">${isReal && issuer}</p></div>
    <div class="${cert.state === 'valid' && 'good'}">${life(cert, now)}</div>
    <dl>${notes(cert, now, most)}${most === MOST_ALONE && isReal && note('Serial', serial)}</dl></article>`;
}

export interface Columns {
  served: boolean;
  rehearsed: boolean;
}

/** Of a healthy certificate, so each of its addresses is right and its rehearsal has passed. */
export function row(cert: CertStatus, now: number, columns: Columns): Markup {
  const { name, domains, renewAt, notAfter, watched, rehearsal } = cert;
  const others = domains.filter((domain) => domain !== name);
  const more =
    others.length > 0 &&
    markup` <span class="quiet" title="${someOf(others, MOST_IN_LIST)}">+${others.length}</span>`;
  const served = watched && `${String(watched.addresses.length)} ok`;
  const warnings = rehearsal?.findings.length
    ? markup`<span class="state watch">${counted(rehearsal.findings.length, 'warning')}</span>`
    : undefined;
  const rehearsed = rehearsal && (warnings ?? when(rehearsal.at, now));
  const optional = (shown: boolean, value: Piece) =>
    shown && markup`<td class="wide">${value ?? markup`<span class="quiet">–</span>`}</td>`;
  return markup`<tr><th scope="row">${nameLink(name)}${more}${tags(cert)}</th>
<td class="wide life">${bar(cert, now)}</td><td>${renewAt && when(renewAt, now)}</td><td class="expiry">${notAfter && when(notAfter, now)}</td>
${optional(columns.served, served)}${optional(columns.rehearsed, rehearsed)}</tr>`;
}
