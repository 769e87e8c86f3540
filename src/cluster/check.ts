import { openFileStore } from '../state/files.js';
import type { Context } from '../system/context.js';
import { errnoOf } from '../system/errors.js';
import { memoryOf } from './notes.js';
import { skewError } from './postgres/clock.js';
import { Link, type StoreFiles } from './postgres/link.js';

/** For `doctor`: resolves with what is right, and throws what is wrong. It makes no store. */
export async function checkStore(files: StoreFiles, stateDir: string, context: Context) {
  const memory = { ...memoryOf(openFileStore(stateDir)), write: () => Promise.resolve() };
  // The other checks are of this host's own clock, so it does not follow the store's.
  const clock = { now: () => context.clock.now() };
  const link = new Link(files, { ...context, clock }, { memory, creation: 'never' });
  try {
    await link.session();
    if (link.clock.skew() !== 0) throw skewError(link.clock.skew());
    return "the shared store opens, and this host's clock agrees with it";
  } catch (error) {
    if (errnoOf(error) !== 'store-empty' || (await memory.hasUsedStore())) throw error;
    return 'the database answers; the first run makes the shared store in it';
  } finally {
    await link.close();
  }
}
