import { createCipheriv, createHash } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import * as age from 'age-encryption';
import { stringify } from 'yaml';
import { loadConfig } from '../../src/config/load.js';
import { tempDir } from '../support/cli.js';

/** A context whose `lines` are everything that was logged. */
export function recordingContext() {
  const lines = [];
  const record = (message, fields) => lines.push(`${message} ${fields?.hint ?? ''}`);
  const log = { debug: record, info: record, warn: record, error: record };
  return { lines, log, clock: { now: Date.now }, signal: new AbortController().signal };
}

/** Writes the files into a new directory, and returns a function from names to paths. */
export function writeFiles(files, mode = 0o600) {
  const directory = tempDir();
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, name), content, { mode });
  }
  return (name = '') => join(directory, name);
}

export function load(text, others = {}) {
  const path = writeFiles({ 'certs.yaml': text, ...others });
  return loadConfig(path('certs.yaml'), recordingContext());
}

export function failure(promise) {
  return promise.then(
    () => Promise.reject(new Error('expected a failure')),
    (error) => error,
  );
}

/** Each of a bad config's problems, as "line: message". */
export async function problemsOf(text, others) {
  const error = await failure(load(text, others));
  if (!error.problems) throw error;
  return error.problems.map(({ line, message }) => `${line}: ${message}`);
}

export async function newAgeKey() {
  const identity = await age.generateX25519Identity();
  return { identity, recipient: await age.identityToRecipient(identity) };
}

/** Not random, so that a test which edits the ciphertext sees the same text on every run. */
const bytesFrom = (seed) => createHash('sha256').update(seed).digest();

function seal(plain, type, key, boundTo) {
  const iv = bytesFrom(boundTo + plain);
  const cipher = createCipheriv('aes-256-gcm', key, iv).setAAD(Buffer.from(boundTo));
  const sealed = Buffer.concat([cipher.update(plain), cipher.final()]);
  const [data, nonce, tag] = [sealed, iv, cipher.getAuthTag()].map((b) => b.toString('base64'));
  return `ENC[AES256_GCM,data:${data},iv:${nonce},tag:${tag},type:${type}]`;
}

function flatten(value, key) {
  if (typeof value !== 'object') return [`${key}=${String(value).replaceAll('\n', '\\n')}`];
  const kind = Array.isArray(value) ? 'list' : 'map';
  return Object.entries(value).flatMap(([name, item]) => flatten(item, `${key}__${kind}_${name}`));
}

/** A stand-in for `sops --encrypt`, which Debian does not package. `settings` go in the metadata. */
export async function sopsEncrypt(tree, format, recipient, settings = {}) {
  const key = bytesFrom('data key');
  const hash = createHash('sha512');
  if (settings.mac_only_encrypted) hash.update(createHash('sha256').update('sops').digest());
  const isSecret = (path) =>
    settings.encrypted_regex
      ? path.some((name) => new RegExp(settings.encrypted_regex).test(name))
      : !path.some((name) => name.endsWith('_unencrypted'));
  const walk = (value, path) => {
    if (value === null || value === '') return value;
    if (Array.isArray(value)) return value.map((item) => walk(item, path));
    if (typeof value === 'object') {
      return Object.fromEntries(Object.entries(value).map(([k, v]) => [k, walk(v, [...path, k])]));
    }
    const plain = typeof value === 'boolean' ? (value ? 'True' : 'False') : String(value);
    if (isSecret(path) || !settings.mac_only_encrypted) hash.update(plain);
    const type = { string: 'str', number: 'int', boolean: 'bool' }[typeof value];
    return isSecret(path) ? seal(plain, type, key, `${path.join(':')}:`) : value;
  };
  const body = walk(tree, []);
  const encrypter = new age.Encrypter();
  encrypter.addRecipient(recipient);
  const lastmodified = '2026-01-02T03:04:05Z';
  const sops = {
    age: [{ recipient, enc: age.armor.encode(await encrypter.encrypt(key)) }],
    lastmodified,
    mac: seal(hash.digest('hex').toUpperCase(), 'str', key, lastmodified),
    version: '3.10.2',
    ...settings,
  };
  if (format === 'json') return JSON.stringify({ ...body, sops }, null, '\t');
  if (format === 'yaml') return stringify({ ...body, sops }, { lineWidth: 0, indent: 4 });
  const metadata = Object.entries(sops).map(([name, value]) => [`sops_${name}`, value]);
  const lines = [...Object.entries(body), ...metadata].flatMap(([k, v]) => flatten(v, k));
  return `${lines.join('\n')}\n`;
}
