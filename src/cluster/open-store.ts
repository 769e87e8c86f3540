import type { Config } from '../config/settings.js';
import { openFileStore } from '../state/files.js';
import type { Store } from '../state/store.js';
import type { Context } from '../system/context.js';

/** Where accounts and the local CA are kept. Nothing is read or connected until first use. */
export async function openStore(config: Config, context: Context): Promise<Store> {
  const host = openFileStore(config.stateDir);
  if (!config.store) return host;
  return (await import('./open.js')).connectStore(config.store, host, context).copies;
}
