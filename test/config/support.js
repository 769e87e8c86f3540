import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import * as age from 'age-encryption';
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
