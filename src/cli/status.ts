import type { CertStatus } from '../reconcile/engine.js';
import { checkRecordsReadable } from '../state/files.js';
import { printable } from '../system/errors.js';
import { formatDuration, formatTime } from '../system/time.js';
import { printWarnings } from './batch.js';
import { paint } from './output.js';
import type { Flags, Session } from './session.js';
import { withEngine } from './with-engine.js';

const HEADINGS = ['NAME', 'STATE', 'EXPIRES', 'RENEWS', 'ISSUER'];

export function relative(iso: string | null, now: number, past?: string): string {
  if (iso === null) return '-';
  const ms = Date.parse(iso) - now;
  return ms > 0 ? `in ${formatDuration(ms)}` : (past ?? `${formatDuration(-ms)} ago`);
}

/** Files that this user may not read count as missing, which a person must not be told. */
export const isUnreadable = ({ state, lastError }: CertStatus): boolean =>
  state === 'missing' && lastError?.code === 'permission-denied';

function cellsOf(status: CertStatus, now: number): string[] {
  const { name, state, notAfter, renewAt, retryAt, issuer } = status;
  if (isUnreadable(status)) return [name, 'unknown', '-', '-', '-'];
  const real = state !== 'missing' && state !== 'placeholder';
  const renews = state === 'valid' ? renewAt : (retryAt ?? new Date(now).toISOString());
  const expires = real ? relative(notAfter, now) : '-';
  return [name, state, expires, relative(renews, now, 'now'), real ? printable(issuer ?? '') : '-'];
}

/** With its time: the daemon's last look may be older than the operator's repair. */
function findingsOf({ watched, rehearsal }: CertStatus): (string | null)[] {
  const lines = (at: string, text: string, hint: string | null) => [
    `${formatTime(Date.parse(at))}: ${printable(text, 2000)}`,
    hint && printable(hint, 2000),
  ];
  return [
    watched?.addresses.flatMap(({ error }) =>
      error ? lines(watched.at, error.message, error.hint) : [],
    ),
    rehearsal?.findings.flatMap(({ result, confirmed, fallback, message, hint }) => {
      const risk = `its ${fallback ? 'fallback' : 'renewal'} is at risk`;
      return lines(rehearsal.at, `${confirmed ? risk : `rehearsal ${result}`}: ${message}`, hint);
    }),
  ].flatMap((found) => found ?? []);
}

export function notesOf(status: CertStatus): string[] {
  const { lastError, hooksPending, retryAt, holds, hosts, fallback, missingNames } = status;
  // `lastError` tells of the first pending revocation at most, and only if nothing else has failed.
  const told = lastError?.code === 'revocation-pending' ? status.pendingRevocations[0] : undefined;
  return [
    ...status.pendingRevocations.map((serial) =>
      serial === status.serial
        ? `The compromised certificate ${serial} is still in use, and not revoked yet.`
        : serial !== told && `The compromised certificate ${serial} is not revoked yet.`,
    ),
    fallback && 'Issued by a fallback CA; the next renewal starts at `server` again.',
    missingNames.length > 0 && `Issued without: ${missingNames.join(', ')}`,
    lastError &&
      `${formatTime(Date.parse(lastError.at))}: ${printable(lastError.message, 16_000)} (${lastError.code})`,
    lastError?.hint && printable(lastError.hint, 2000),
    hooksPending && 'Its hooks are pending; the daemon or `certkeep issue` runs them.',
    ...holds.map(({ scope, until, reason }) => {
      const why = reason === lastError?.message ? '' : `: ${printable(reason, 16_000)}`;
      return `On hold (${scope}) until ${formatTime(Date.parse(until))}${why}`;
    }),
    ...findingsOf(status),
    retryAt && `Next try: ${formatTime(Date.parse(retryAt))}`,
    hosts && `Held by: ${printable(hosts.join(', '), 2000) || 'no host yet'}`,
  ].filter((note) => typeof note === 'string');
}

function table(statuses: CertStatus[], now: number): string {
  const rows = statuses.map((status) => ({ status, cells: cellsOf(status, now) }));
  const widths = HEADINGS.map((heading, column) =>
    rows.reduce((width, { cells }) => Math.max(width, cells[column]?.length ?? 0), heading.length),
  );
  const pad = (cells: string[]): string[] => cells.map((cell, i) => cell.padEnd(widths[i] ?? 0));
  const lines = rows.flatMap(({ status, cells }) => {
    const [name, state = '', ...rest] = pad(cells);
    const coloured = paint(state, status.needsAttention ? 'red' : 'green', process.stdout);
    const notes = notesOf(status).map((note) => `  ${note}`);
    return [[name, coloured, ...rest].join('  ').trimEnd(), ...notes];
  });
  return [pad(HEADINGS).join('  ').trimEnd(), ...lines].join('\n');
}

export async function run(session: Session, names: string[], flags: Flags): Promise<number> {
  const config = await session.loadConfig();
  const certs = session.select(config, names);
  const statuses: CertStatus[] = [];
  await withEngine(session, config, async (engine) => {
    for (const cert of certs) {
      const status = await engine.status(cert);
      if (status.needsAttention || !flags.attention) statuses.push(status);
      printWarnings(session, cert, status);
    }
  });
  if (session.json) session.printJson({ certs: statuses });
  else if (flags.attention && statuses.length === 0)
    session.print('No certificate needs a person.');
  else session.print(table(statuses, session.context.clock.now()));
  checkRecordsReadable(config.stateDir);
  return statuses.some((status) => status.needsAttention) ? 1 : 0;
}
