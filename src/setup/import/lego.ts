import { existsSync } from 'node:fs';
import { join } from 'node:path';
import * as v from 'valibot';
import { resolveServer, SERVER_NAMES } from '../../config/servers.js';
import {
  namesIn,
  orListed,
  readJson,
  readPair,
  type Found,
  type FoundCert,
  type ImportFlags,
} from './found.js';
import { readLegoAccounts, type LegoAccount } from './lego-accounts.js';

const text = v.fallback(v.optional(v.string()), undefined);
const Resource = v.fallback(v.object({ certUrl: text, preferredChain: text, profile: text }), {});

const hostOf = (url: string | undefined): string | undefined => URL.parse(url ?? '')?.host;

async function readCert(
  stem: string,
  name: string,
  accounts: LegoAccount[],
  flags: ImportFlags,
): Promise<FoundCert> {
  const pair = await readPair(`${stem}.key`, `${stem}.crt`);
  const resource = v.parse(Resource, await readJson(`${stem}.json`).catch(() => ({})));
  const issuedBy = hostOf(resource.certUrl);
  const host = hostOf(flags.server) ?? issuedBy ?? accounts[0]?.host;
  const account = accounts.find((each) => each.host === host);
  // Version 4 records the CA's host alone, and not the path of its directory.
  const known = SERVER_NAMES.map(resolveServer).find((url) => host && hostOf(url) === host);
  const server = flags.server ?? account?.server ?? known;
  if (server === undefined) {
    throw new Error(`lego did not record the directory URL of ${host ?? 'its CA'}; give --server`);
  }
  const options = {
    server,
    email: account?.email,
    preferredChain: resource.preferredChain || undefined,
    profile: resource.profile || undefined,
  };
  return { name, options, pair, account };
}

export async function readLego(source: string, flags: ImportFlags): Promise<Found> {
  const root = existsSync(join(source, '.lego')) ? join(source, '.lego') : source;
  const left: string[] = [];
  const accounts = await readLegoAccounts(join(root, 'accounts'), left);
  const certs: FoundCert[] = [];
  for (const file of await namesIn(join(root, 'certificates'))) {
    if (!file.endsWith('.crt') || file.endsWith('.issuer.crt')) continue;
    const name = file.slice(0, -'.crt'.length);
    const reading = readCert(join(root, 'certificates', name), name, accounts, flags);
    const cert = await orListed(left, `${name} is left out`, reading);
    if (cert) certs.push(cert);
  }
  for (const { host, email } of accounts.filter((a) => !certs.some((c) => c.account === a))) {
    left.push(
      `the account ${email ?? ''} at ${host}: certkeep keeps one, for each CA that is in use`,
    );
  }
  left.push(
    "lego's hooks and DNS credentials were on its command line and in its environment: set postRun, reloadServices and environmentFile as needed",
  );
  return { certs, left, acceptTerms: accounts.length > 0 };
}
