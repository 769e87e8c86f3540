import { realpath, stat } from 'node:fs/promises';
import * as v from 'valibot';
import { CertkeepError } from '../src/system/errors.js';
import { ifExists, readFileLimited, writeFileAtomic } from '../src/system/files.js';
import { parseJson } from './api.js';

const word = v.pipe(v.string(), v.regex(/^[!-~]+$/));

export const Account = v.looseObject({
  /** Only registering needs it, to name the CNAME. */
  fulldomain: v.nullish(v.union([word, v.literal('')])),
  subdomain: word,
  username: word,
  password: word,
});
export type Account = v.InferOutput<typeof Account>;

/** lego reads field names in any case, so files with `FullDomain` exist. */
const StoredAccount = v.pipe(
  v.record(v.string(), v.unknown()),
  v.transform((fields) =>
    Object.fromEntries(Object.entries(fields).map(([key, value]) => [key.toLowerCase(), value])),
  ),
  Account,
);

/** Domain to account. Other programs share the file, so fields unknown here are kept. */
export type Accounts = Map<string, Account>;

export async function readAccounts(path: string): Promise<Accounts> {
  const file = await ifExists(readFileLimited(path, 2 ** 20, 'the acme-dns storage file'));
  if (!file?.toString().trim()) return new Map();
  const parsed = v.safeParse(v.record(v.string(), StoredAccount), parseJson(file));
  if (parsed.success) return new Map(Object.entries(parsed.output));
  throw new CertkeepError('credentials-invalid', `${path} is not an acme-dns storage file`, {
    hint: 'ACME_DNS_STORAGE_PATH must name a JSON object of domains, each with subdomain, username and password.',
  });
}

export async function saveAccount(path: string, domain: string, account: Account): Promise<void> {
  const target = (await ifExists(realpath(path))) ?? path;
  const before = await ifExists(stat(target));
  const accounts = (await readAccounts(target)).set(domain, account);
  const owner = process.getuid?.() === 0 ? { uid: before?.uid, gid: before?.gid } : {};
  const text = `${JSON.stringify(Object.fromEntries(accounts), null, 2)}\n`;
  await writeFileAtomic(target, text, { mode: (before?.mode ?? 0o600) & 0o777, ...owner });
}
