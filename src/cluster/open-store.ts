import type { Config } from '../config/settings.js';
import { openFileStore } from '../state/files.js';
import type { Store } from '../state/store.js';
import type { Context } from '../system/context.js';

/** Where accounts and the local CA are kept. Nothing is read or connected until first use. */
export async function openStore(config: Config, context: Context): Promise<Store> {
  if (!config.store) return openFileStore(config.stateDir);
  const { PostgresStore } = await import('./postgres/store.js');
  return new PostgresStore(config.store, context);
}
