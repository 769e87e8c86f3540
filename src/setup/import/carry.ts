import { importAccount } from '../../acme/account-store.js';
import type { CertSettings, Config } from '../../config/settings.js';
import { installPair, readLive } from '../../live/live.js';
import { openFileStore } from '../../state/files.js';
import { withLock } from '../../state/store.js';
import type { Context } from '../../system/context.js';
import { resolveOwnership } from '../../system/users.js';
import { readFacts } from '../../x509/pair.js';
import type { Pair } from '../../x509/types.js';
import { createFiles } from '../new-config.js';
import { credentialsPath } from './compose.js';
import { orListed, type FoundCert } from './found.js';

async function carryPair(cert: CertSettings, pair: Pair, left: string[]): Promise<void> {
  const there = readLive(cert.directory)?.facts;
  // On NixOS this may be the source itself, which the first run adopts where it stands.
  if (there?.fingerprint === readFacts(pair.fullchainPem).fingerprint) return;
  if (there && !there.selfSigned) {
    left.push(`${cert.name}: its pair, because ${cert.directory} has another certificate already`);
    return;
  }
  const ownership = await orListed(left, `${cert.name}: its owner`, resolveOwnership(cert));
  await installPair(cert, pair, ownership ?? (await resolveOwnership({})));
}

function environmentText(variables: Record<string, string>): string {
  const line = ([name, value]: [string, string]): string =>
    `${name}="${value.replace(/["\\$`]/g, '\\$&')}"\n`;
  return Object.entries(variables).map(line).join('');
}

/** Writes the accounts, pairs and credentials. It replaces nothing but a placeholder. */
export async function carry(config: Config, certs: FoundCert[], left: string[], context: Context) {
  const store = openFileStore(config.stateDir);
  const settings = new Map(config.certs.map((cert) => [cert.name, cert]));
  const keys = new Map<string, string>();
  for (const { name, account, pair, credentials } of certs) {
    const cert = settings.get(name);
    if (!cert) continue;
    if (account) {
      const { keyPem, url, email } = account;
      const first = keys.get(cert.ca.server) ?? keyPem;
      keys.set(cert.ca.server, first);
      if (first === keyPem) await importAccount(store, { ca: { ...cert.ca, email }, keyPem, url });
      else left.push(`${name}: its account, because certkeep keeps one for each CA`);
    }
    if (pair)
      await withLock(store.lock('certs', name, context.signal), () => carryPair(cert, pair, left));
    if (credentials) {
      const path = credentialsPath(config.file, name);
      const writing = createFiles([[path, environmentText(credentials)]], 0o400);
      await orListed(left, `${name}: its credentials`, writing);
    }
  }
  return { accounts: keys.size };
}
