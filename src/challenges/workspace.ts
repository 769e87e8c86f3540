import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { Workspace } from '../../providers/acme-sh/bridge.js';
import { openFileStore } from '../state/files.js';
import { withLock } from '../state/store.js';
import { CertkeepError, printable } from '../system/errors.js';
import { limiterFor } from '../system/limits.js';

const COLLECTION = 'acme.sh';

/** Directories for acme.sh's hooks. Each is used by one call at a time, of whichever process. */
export function workspaceIn(stateDir: string): Workspace {
  if (/\s/.test(stateDir)) {
    const cause = `acme.sh cannot work in ${printable(stateDir)}, a path with a space in it`;
    throw new CertkeepError('provider-failed', cause, { hint: 'Choose another stateDir.' });
  }
  const store = openFileStore(stateDir);
  const queueOf = limiterFor(1);
  return (name, work, signal) => {
    const directory = join(stateDir, '.certkeep', COLLECTION, name);
    const inDirectory = async (): Promise<void> => {
      await mkdir(directory, { recursive: true, mode: 0o700 });
      await work(directory);
    };
    return queueOf(name)(() => withLock(store.lock(COLLECTION, name, signal), inDirectory), signal);
  };
}
