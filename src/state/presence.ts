// How a command finds the daemon of its config, and has it read that config again. The daemon
// holds a lock and watches a file. A process id would not do: it can outlive its process, and it
// means another process in another container.
import { randomUUID } from 'node:crypto';
import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import type { Config } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { messageOf } from '../system/errors.js';
import { SECOND } from '../system/time.js';
import { digestOf } from './digests.js';
import { openFileStore } from './files.js';
import type { Lock } from './store.js';

const COLLECTION = 'daemon';

/** While another daemon of the same config has the lock. */
const LOCK_AGAIN_SECONDS = 30;

type Place = Pick<Config, 'file' | 'stateDir'>;

function idOf({ file }: Place): string {
  return digestOf(existsSync(file) ? realpathSync(file) : file);
}

/** For the daemon, until the signal aborts. It renews as well without, so this never rejects. */
export async function attend(place: Place, onRequest: () => void, { signal, log }: Context) {
  let lock: Lock | undefined;
  try {
    const [store, id] = [openFileStore(place.stateDir), idOf(place)];
    const path = store.pathOf(COLLECTION, id);
    const latest = (): string => (existsSync(path) ? readFileSync(path, 'utf8') : '');
    for (let seen = latest(), seconds = 0; ; seconds++) {
      if (seconds % LOCK_AGAIN_SECONDS === 0) {
        lock ??= await store.tryLock(COLLECTION, id, signal).catch(() => undefined);
      }
      await delay(SECOND, undefined, { signal, ref: false });
      const request = latest();
      if (request !== seen) onRequest();
      seen = request;
    }
  } catch (error) {
    if (!signal.aborted) log.debug(`commands cannot reach this daemon: ${messageOf(error)}`);
  } finally {
    await lock?.release();
  }
}

/** Asks this config's daemon to read it again. False if none is running. */
export async function tellDaemon(place: Place, { signal }: Context): Promise<boolean> {
  const [store, id] = [openFileStore(place.stateDir), idOf(place)];
  const lock = await store.tryLock(COLLECTION, id, signal);
  await (lock ? lock.release() : store.put(COLLECTION, id, { request: randomUUID() }));
  return lock === undefined;
}
