// Makes the tests' encrypted files with the real sops.
import { execFileSync } from 'node:child_process';
import { symlinkSync } from 'node:fs';
import { afterEach, beforeEach, vi } from 'vitest';
import { stringify } from 'yaml';
import { locate } from '../../pebble/programs.js';
import { loadCredentials } from '../../src/secrets/credentials.js';
import { readSecret } from '../../src/secrets/secrets.js';
import { newAgeKey, recordingContext, writeFiles } from './support.js';

export const SOPS = locate('sops');
export const { identity, recipient } = await newAgeKey();

const WRITERS = {
  dotenv: (tree) =>
    `${Object.entries(tree)
      .map((pair) => pair.join('='))
      .join('\n')}\n`,
  yaml: stringify,
  json: JSON.stringify,
};

/** `content` is a file's text or bytes, or values to write. `rule` is a rule of `.sops.yaml`. */
export function encrypt(content, format, rule) {
  const isWritten = typeof content === 'string' || Buffer.isBuffer(content);
  const path = writeFiles({
    plain: isWritten ? content : WRITERS[format](content),
    rules: stringify({ creation_rules: [{ age: recipient, ...rule }] }),
  });
  const types = ['--input-type', format, '--output-type', format];
  const args = ['--config', path('rules'), '--encrypt', ...types, path('plain')];
  return execFileSync(SOPS, args, { encoding: 'utf8', stdio: 'pipe' });
}

export const open = (text) =>
  loadCredentials(
    { environmentFile: writeFiles({ s: text })('s'), credentialFiles: {} },
    recordingContext(),
  );

export const secretIn = (text) => readSecret(writeFiles({ s: text })('s'), recordingContext());

/** Gives each test the age key and no other. `programs` are all that is on `PATH` beside `cat`. */
export function useAgeKey(programs = []) {
  beforeEach(() => {
    const path = writeFiles({});
    for (const name of ['cat', ...programs]) symlinkSync(locate(name), path(name));
    for (const name of ['PATH', 'HOME', 'XDG_CONFIG_HOME']) vi.stubEnv(name, path());
    vi.stubEnv('SOPS_AGE_KEY', identity);
  });
  afterEach(() => vi.unstubAllEnvs());
}
