import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import * as v from 'valibot';
import { resolveServer, SERVER_NAMES } from '../../config/servers.js';
import { ifExists } from '../../system/files.js';
import { readPrivateKey } from '../../x509/keys.js';
import {
  namesIn,
  orListed,
  readJson,
  readText,
  type FoundAccount,
  readPair,
  type Found,
  type FoundCert,
  type ImportFlags,
} from './found.js';
import { copyAt, type OldFile } from './old-files.js';

const text = v.fallback(v.optional(v.string()), undefined);

/** Version 4 has `uri`; version 5 has `accountURL`, and names its server. */
const AccountFile = v.object({
  email: text,
  server: text,
  registration: v.nullish(v.object({ uri: text, accountURL: text })),
});

export interface LegoAccount extends FoundAccount {
  server: string | undefined;
  /** Of the CA, with its port. */
  host: string;
}

async function accountFiles(directory: string, depth: number): Promise<string[]> {
  const file = join(directory, 'account.json');
  if (existsSync(file)) return [file];
  const names = depth > 0 ? await namesIn(directory) : [];
  return (await Promise.all(names.map((n) => accountFiles(join(directory, n), depth - 1)))).flat();
}

async function readAccount(file: string, hostFolder: string): Promise<LegoAccount> {
  const parsed = v.safeParse(AccountFile, await readJson(file));
  if (!parsed.success) throw new Error('it is not an account');
  const { email, server, registration } = parsed.output;
  // Version 4 keeps the key in keys/, and version 5 beside the account.
  for (const folder of [dirname(file), join(dirname(file), 'keys')]) {
    const keyName = (await namesIn(folder)).find((name) => name.endsWith('.key'));
    if (keyName === undefined) continue;
    const keyPem = await readText(join(folder, keyName));
    readPrivateKey(keyPem);
    const url = registration?.uri ?? registration?.accountURL;
    const host = hostFolder.replace(/_(\d+)$/, ':$1');
    return { keyPem, url, email: email || undefined, server, host };
  }
  throw new Error('its key is missing');
}

/** `directory` holds a folder for each CA. */
export async function readLegoAccounts(directory: string, left: string[]): Promise<LegoAccount[]> {
  const accounts: LegoAccount[] = [];
  for (const host of await namesIn(directory)) {
    for (const file of await accountFiles(join(directory, host), 2)) {
      const account = await orListed(left, `the account ${file}`, readAccount(file, host));
      if (account) accounts.push(account);
    }
  }
  return accounts;
}

const Resource = v.fallback(v.object({ certUrl: text, preferredChain: text, profile: text }), {});

const hostOf = (url: string | undefined): string | undefined => URL.parse(url ?? '')?.host;

function filesOf(stem: string): OldFile[] {
  const files: OldFile[] = [
    [`${stem}.key`, 'key'],
    [`${stem}.crt`, 'fullchain'],
    [`${stem}.issuer.crt`, 'chain'],
    [`${stem}.pem`, 'full'],
  ];
  return files.filter(([path]) => existsSync(path));
}

async function readCert(
  stem: string,
  name: string,
  accounts: LegoAccount[],
  flags: ImportFlags,
  left: string[],
): Promise<FoundCert> {
  const pair = await readPair(`${stem}.key`, `${stem}.crt`);
  const json = await orListed(left, `${name}: its settings`, ifExists(readJson(`${stem}.json`)));
  const resource = v.parse(Resource, json);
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
    copies: flags.keepPaths ? filesOf(stem).map(copyAt) : undefined,
  };
  return { name, options, pair, account };
}

export async function readLego(source: string, flags: ImportFlags): Promise<Found> {
  const root = existsSync(join(source, '.lego')) ? join(source, '.lego') : source;
  const left: string[] = [];
  const accounts = await readLegoAccounts(join(root, 'accounts'), left);
  const certs: FoundCert[] = [];
  for (const file of await namesIn(join(root, 'certificates'))) {
    if (file.endsWith('.pfx') || (file.endsWith('.pem') && !flags.keepPaths)) {
      left.push(`${file}: add it under \`copies\` if a service reads it`);
    }
    if (!file.endsWith('.crt') || file.endsWith('.issuer.crt')) continue;
    const name = file.slice(0, -'.crt'.length);
    const reading = readCert(join(root, 'certificates', name), name, accounts, flags, left);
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
