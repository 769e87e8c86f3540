import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import * as v from 'valibot';
import { readPrivateKey } from '../../x509/keys.js';
import { namesIn, orListed, readJson, readText, type FoundAccount } from './found.js';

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
