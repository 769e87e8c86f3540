import { chmodSync, copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { acmeShHome } from '../../pebble/newer.js';
import { tempDir } from '../support/cli.js';

export const hasAcmeSh = acmeShHome() !== undefined;

/**
 * A copy of Debian's acme.sh with these hooks and no other, since some call their vendor when they
 * are merely sourced. `written` has the text of further hooks, by name.
 */
export function acmeShWith(hooks, written = {}) {
  const home = tempDir();
  mkdirSync(join(home, 'dnsapi'), { mode: 0o755 });
  for (const file of ['acme.sh', ...hooks.map((hook) => `dnsapi/${hook}.sh`)]) {
    copyFileSync(join(acmeShHome(), file), join(home, file));
    chmodSync(join(home, file), 0o755);
  }
  for (const [hook, text] of Object.entries(written)) {
    writeFileSync(join(home, 'dnsapi', `${hook}.sh`), text, { mode: 0o644 });
  }
  return home;
}

export function pdnsHookVariables({ url, apiKey }) {
  return { PDNS_Url: url, PDNS_ServerId: 'localhost', PDNS_Token: apiKey, PDNS_Ttl: '1' };
}
