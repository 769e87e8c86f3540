// A service whose hooks each keep the certificate that they saw, so that a lost hook shows.
import { X509Certificate, createPrivateKey } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';

export const NAME = 'www.example.test';

export function serviceSettings(directory) {
  const copy = join(directory, 'copy.pem');
  const keepCopy = ['sh', '-c', 'cat "$0" > "$0.$1"', copy];
  return {
    copies: [{ path: copy, content: 'full', restartServices: ['restarted'] }],
    postRun: `cat full.pem > '${copy}.postRun'`,
    reloadServices: ['reloaded'],
    reloadCommand: keepCopy,
    restartCommand: keepCopy,
  };
}

/** The leaf that a server would load now, if there are files. They must belong together. */
export function served(directory) {
  const path = (file) => join(directory, 'state', NAME, file);
  if (!existsSync(path('key.pem')) && !existsSync(path('fullchain.pem'))) return undefined;
  const [key, chain] = ['key.pem', 'fullchain.pem'].map((file) => readFileSync(path(file), 'utf8'));
  const leaf = new X509Certificate(chain);
  expect(leaf.checkPrivateKey(createPrivateKey(key))).toBe(true);
  expect(readFileSync(path('full.pem'), 'utf8')).toBe(key + chain);
  return leaf;
}

export function expectHooksSawLivePair(directory, when) {
  const live = readFileSync(join(directory, 'state', NAME, 'full.pem'), 'utf8');
  for (const hook of ['', '.postRun', '.reloaded', '.restarted']) {
    const path = join(directory, `copy.pem${hook}`);
    expect(existsSync(path) && readFileSync(path, 'utf8') === live, `${path} ${when}`).toBe(true);
  }
}
