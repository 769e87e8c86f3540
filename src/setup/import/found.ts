import { readdir } from 'node:fs/promises';
import { errnoOf, messageOf, printable } from '../../system/errors.js';
import { readFileLimited } from '../../system/files.js';
import { decodeText } from '../../system/text.js';
import { readPrivateKey } from '../../x509/keys.js';
import { checkPair } from '../../x509/pair.js';
import type { Pair } from '../../x509/types.js';

export interface FoundAccount {
  keyPem: string;
  url: string | undefined;
  email: string | undefined;
}

export interface FoundCert {
  name: string;
  /** As they will stand in the config. */
  options: Record<string, unknown>;
  pair: Pair | undefined;
  account: FoundAccount | undefined;
  /** DNS credentials that need a file of their own, by variable. */
  credentials?: Record<string, string>;
}

/** What another client's state holds. */
export interface Found {
  certs: FoundCert[];
  acceptTerms: boolean;
  /** What could not be carried over, each as a sentence. */
  left: string[];
}

export interface ImportFlags {
  stateDir: string;
  server: string | undefined;
  webroot: string | undefined;
  dnsProvider: string | undefined;
  /** The old client's files become `copies`. */
  keepPaths: boolean;
}

export async function readText(path: string): Promise<string> {
  return decodeText(await readFileLimited(path, 2 ** 24, 'the file'), path);
}

/** The parser's own message is not used: it quotes the text, which may be a key. */
export async function readJson(path: string): Promise<unknown> {
  const text = await readText(path);
  try {
    return JSON.parse(text);
  } catch {
    throw new Error(`${path} is not valid JSON`);
  }
}

export async function namesIn(directory: string): Promise<string[]> {
  try {
    return (await readdir(directory)).sort();
  } catch (error) {
    if (errnoOf(error) === 'ENOENT' || errnoOf(error) === 'ENOTDIR') return [];
    throw error;
  }
}

export async function readPair(keyFile: string, chainFile: string): Promise<Pair> {
  const key = readPrivateKey(await readText(keyFile));
  const keyPem = key.export({ type: 'pkcs8', format: 'pem' }).toString();
  const pair = { keyPem, fullchainPem: await readText(chainFile) };
  checkPair(pair);
  return pair;
}

/** One unreadable part is listed, and does not stop the rest. */
export async function orListed<T>(
  left: string[],
  what: string,
  work: Promise<T>,
): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    left.push(`${what}: ${printable(messageOf(error))}`);
    return undefined;
  }
}

export function emailIn(contacts: string[] | null | undefined): string | undefined {
  return contacts?.find((contact) => contact.startsWith('mailto:'))?.slice('mailto:'.length);
}
