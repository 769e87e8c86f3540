import { SELF_SIGNED } from '../config/servers.js';
import type { CaSettings, Config } from '../config/settings.js';
import { atEachCa } from '../plan/target.js';
import type { Context } from '../system/context.js';
import { messageOf } from '../system/errors.js';
import type { Job, Resources } from './job.js';

export function accountKey(ca: CaSettings): string {
  return `${ca.server} ${ca.eab?.kid ?? ''}`;
}

/** One CA setting per account. Where certificates differ, the first with an email decides. */
export function accountsOf(certs: Config['certs']): CaSettings[] {
  const accounts = new Map<string, CaSettings>();
  for (const { ca } of certs) {
    const key = accountKey(ca);
    if (accounts.get(key)?.email === undefined) accounts.set(key, ca);
  }
  return [...accounts.values()];
}

/** Resolves with whether every contact is now right. A failure here stops no renewal. */
export async function syncContacts(config: Config, resources: Resources, context: Context) {
  const fallbacks = config.certs.flatMap((cert) => atEachCa(cert).slice(1));
  const outcomes = accountsOf([...config.certs, ...fallbacks]).map(async (ca) => {
    try {
      await (await (await resources.issuers()).issuerFor(ca)).syncContact(context);
      return true;
    } catch (error) {
      if (!context.signal.aborted) {
        context.log.warn(`could not check the contact at ${ca.server}: ${messageOf(error)}`);
      }
      return false;
    }
  });
  return (await Promise.all(outcomes)).every(Boolean);
}

/**
 * A pair of the local CA that came from another host, or a backup, came without the root's file,
 * which its hooks may read. They go on without it if need be, as they must in the store's outage.
 */
export async function publishLocalRoot({ resources, context }: Job, ca: CaSettings | undefined) {
  if (ca?.server !== SELF_SIGNED) return;
  try {
    await (await (await resources.issuers()).issuerFor(ca)).syncContact(context);
  } catch (error) {
    context.log.debug(`could not write the local CA's root: ${messageOf(error)}`);
  }
}
