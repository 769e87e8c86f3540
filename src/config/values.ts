import { isIPv6 } from 'node:net';
import { HOOK_PREFIX, hookOf, isHookName, legoTwins } from '../../providers/acme-sh/names.js';
import { builtInProvider, PROVIDERS } from '../../providers/catalog.js';
import { printable, UsageError } from '../system/errors.js';
import { parseCronWindow } from './cron-window.js';
import type { ListenAddress, VerifyTarget } from './settings.js';

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const replace = (row[j] ?? 0) + Number(a[i] !== b[j]);
      next.push(Math.min(replace, (row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1));
    }
    row = next;
  }
  return row[b.length] ?? 0;
}

function distanceOf(word: string, candidate: string): number {
  const fold = (text: string): string => text.slice(0, 40).toLowerCase().replace(/[-_ ]/g, '');
  const [typed, known] = [fold(word), fold(candidate)];
  const overlaps = typed.length > 3 && (known.includes(typed) || typed.includes(known));
  return editDistance(typed, known) / (overlaps ? 4 : 1);
}

/** The candidate that `word` most likely meant. */
export function nearest(word: string, candidates: readonly string[]): string {
  const distances = candidates.map((candidate) => distanceOf(word, candidate));
  return candidates[distances.indexOf(Math.min(...distances))] ?? '';
}

function refuse(reason: string): never {
  throw new UsageError('bad-config', reason);
}

function splitAddress(text: string): { host?: string; port?: number } | undefined {
  if (isIPv6(text)) return { host: text };
  const match = /^(?:\[([^\]]+)\]|([\w.-]*))(?::(\d{1,5}))?$/.exec(text);
  if (!match) return undefined;
  const [, bracketed, plain, digits] = match;
  const host = bracketed ?? plain;
  const port = digits === undefined ? undefined : Number(digits);
  if (bracketed !== undefined && !isIPv6(bracketed)) return undefined;
  if (port !== undefined && (port < 1 || port > 65535)) return undefined;
  return { ...(host && { host }), ...(port && { port }) };
}

export function parseListenAddress(text: string): ListenAddress {
  const address = splitAddress(/^\d+$/.test(text) ? `:${text}` : text);
  if (!address?.port) refuse('must be ":PORT" or "HOST:PORT", with a port from 1 to 65535');
  return { ...address, port: address.port };
}

export function parseDnsServer(text: string): string {
  if (!splitAddress(text)?.host) refuse('must be "HOST" or "HOST:PORT"');
  return text;
}

const VERIFY_PORTS = { tls: 443, smtp: 25, imap: 143, postgres: 5432 };
const VERIFY_SCHEMES = new Map<string, VerifyTarget['protocol']>([
  ['tls', 'tls'],
  ['https', 'tls'],
  ['smtp', 'smtp'],
  ['imap', 'imap'],
  ['postgres', 'postgres'],
  ['postgresql', 'postgres'],
]);

export function parseVerifyTarget(text: string): VerifyTarget {
  const [, scheme = 'tls', rest = ''] = /^(?:(\w+):\/\/)?([^/]*)\/?$/.exec(text) ?? [];
  const protocol = VERIFY_SCHEMES.get(scheme.toLowerCase());
  const address = splitAddress(rest);
  if (!protocol || !address?.host || /^\d+$/.test(address.host)) {
    refuse('must be "HOST:PORT", or an smtp://, imap:// or postgres:// address');
  }
  return { protocol, host: address.host, port: address.port ?? VERIFY_PORTS[protocol] };
}

export function parseMode(text: string): number {
  const digits = /^(?:0o?)?([0-7]{3})$/.exec(text)?.[1];
  if (digits === undefined) refuse('must be three octal digits, such as "0640"');
  const mode = parseInt(digits, 8);
  const beyondOwner = (((mode >> 3) | mode) & ~(mode >> 6) & 0o7) !== 0;
  // Tools that rewrite YAML turn 0640 into 416, which would be a very different mode.
  if (beyondOwner || !(mode & 0o400)) {
    refuse(
      'is read as octal, and must let the owner read and give nobody more than the owner: ' +
        'write it in quotes, such as "0640"',
    );
  }
  return mode;
}

export const isModulePath = (provider: string): boolean =>
  !provider.startsWith(HOOK_PREFIX) && /\/|\.[cm]?js$/.test(provider);

export function parseProvider(text: string): string {
  if (hookOf(text)) return text;
  if (text.startsWith(HOOK_PREFIX)) refuse(`must name a hook, as in ${HOOK_PREFIX}dns_cf`);
  if (text.includes('/')) return text;
  const builtIn = builtInProvider(text.toLowerCase());
  if (builtIn) return builtIn;
  const hook = isHookName(text) ? text : legoTwins().get(text.toLowerCase());
  if (hook) {
    refuse(`"${text}" is not built in: use ${HOOK_PREFIX}${hook}, with that hook's own variables`);
  }
  // A name that is no slip of the pen is most likely another DNS host's.
  const guess = nearest(text, PROVIDERS);
  const aside = distanceOf(text, guess) <= text.length / 3 ? ` (the nearest is "${guess}")` : '';
  return refuse(
    `"${printable(text, 40)}" is not built in${aside}: ` +
      `use one of ${PROVIDERS.join(', ')}, ${HOOK_PREFIX}dns_NAME, or the path of a module`,
  );
}

export function parseRenewWindow(text: string): string {
  if (parseCronWindow(text).nextOpening(0) === undefined) refuse('matches no day of any year');
  return text;
}

export const isWebUrl = (text: string): boolean => /^https?:\/\//i.test(text) && URL.canParse(text);

export function parseWebhook(text: string): string {
  if (!isWebUrl(text)) refuse('must be an http(s):// URL');
  return text;
}
