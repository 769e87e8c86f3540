// Which config last ordered a certificate. Processes with different configs can share a state
// directory, and without this each would replace the other's certificate for ever.
import * as v from 'valibot';
import type { CertSettings } from '../config/settings.js';
import { changedAtOf, isCurrent, type ConfigVersion } from '../config/version.js';
import { printable } from '../system/errors.js';
import { settingsDigest } from './digests.js';
import type { StoredError } from './records.js';
import type { Store } from './store.js';

const COLLECTION = 'claims';
const HISTORY = 20;

const Claim = v.object({
  file: v.string(),
  changedAt: v.number(),
  at: v.number(),
  /** Digests of settings: that config's, and then those that it and others have replaced. */
  settings: v.array(v.string()),
});

async function readClaim(store: Store, name: string) {
  const found = v.safeParse(Claim, await store.get(COLLECTION, name).catch(() => undefined));
  return found.success ? found.output : undefined;
}

/** Before an order, under the certificate's lock. `replaced` describes the certificate in use. */
export async function claim(
  store: Store,
  cert: CertSettings,
  by: { version: ConfigVersion; replaced: CertSettings | undefined; now: number },
): Promise<void> {
  const [file = ''] = by.version.files;
  const own = settingsDigest(cert);
  const earlier = await readClaim(store, cert.name);
  if (earlier?.file === file && earlier.settings[0] === own) return;
  const inUse = by.replaced ? [settingsDigest(by.replaced)] : [];
  const settings = [...new Set([own, ...inUse, ...(earlier?.settings ?? [])])].slice(0, HISTORY);
  const { changedAt } = by.version;
  await store.put(COLLECTION, cert.name, { file, changedAt, at: by.now, settings });
}

/** Why this config must leave a certificate as another has made it, if it must. */
export async function conflictOf(
  store: Store,
  cert: CertSettings,
  version: ConfigVersion,
): Promise<StoredError | undefined> {
  const other = await readClaim(store, cert.name);
  const rank = other?.settings.indexOf(settingsDigest(cert));
  if (!other || rank === undefined || rank === 0) return undefined;
  const [file = ''] = version.files;
  const { at } = other;
  if (!isCurrent(version) && (rank > 0 || other.changedAt > version.changedAt)) {
    const message = `${printable(file)} has changed since it was read, and a newer config has ordered this certificate`;
    return { code: 'config-outdated', message, hint: 'Run again, or reload the daemon.', at };
  }
  // Settings that are new here get their way once, so that a config can move to another file.
  if (other.file === file || rank < 0 || changedAtOf(other.file) === undefined) return undefined;
  return {
    code: 'config-conflict',
    message: `${printable(file)} and ${printable(other.file)} share a stateDir, and differ in this certificate's names, key type, profile or server`,
    hint: `Make them agree, or give each its own stateDir. If the other is not in use, delete it, or run \`certkeep issue --force ${cert.name}\` with this one.`,
    at,
  };
}
