import { printable } from '../src/system/errors.js';
import type { Credentials } from './provider.js';

/** Makes outside text fit to show: servers and programs like to echo what they were sent. */
export function redact(text: string, secrets: Iterable<string>): string {
  const spellings = [...secrets]
    .filter((secret) => secret !== '')
    .flatMap((secret) => [secret, JSON.stringify(secret).slice(1, -1), encodeURIComponent(secret)])
    .sort((a, b) => b.length - a.length);
  return printable(spellings.reduce((rest, secret) => rest.replaceAll(secret, '***'), text));
}

/** Of variables that nobody described, any may be secret, except the likes of `1` and `true`. */
export function maybeSecret(value: string): boolean {
  return value.length > 5;
}

export const SECRET_NAME = /KEY|TOKEN|SECRET|PASS/i;

/** A program's own `_FILE` variables may name files that it has yet to write. */
export function valueIfReadable(credentials: Credentials, name: string): string | undefined {
  try {
    return credentials.get(name);
  } catch {
    return undefined;
  }
}
