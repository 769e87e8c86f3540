import { existsSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import * as v from 'valibot';
import { ALIASES, IGNORED, REFUSED } from '../../config/options.js';
import { certSchema } from '../../config/schema.js';
import { resolveServer } from '../../config/servers.js';
import { messageOf, UsageError } from '../../system/errors.js';
import { readFacts } from '../../x509/pair.js';
import {
  namesIn,
  orListed,
  readJson,
  readPair,
  type Found,
  type FoundCert,
  type ImportFlags,
} from './found.js';
import { readLegoAccounts } from './lego.js';
import { copyAt, type OldFile } from './old-files.js';

type Options = Record<string, unknown>;
const Options = v.record(v.string(), v.unknown());
const SecurityAcme = v.object({
  acceptTerms: v.optional(v.boolean(), false),
  defaults: v.optional(Options, {}),
  certs: v.record(v.string(), Options),
});

const FILES = [
  ['key.pem', 'key'],
  ['cert.pem', 'fullchain'],
  ['fullchain.pem', 'fullchain'],
  ['chain.pem', 'chain'],
  ['full.pem', 'full'],
] as const;

const DNS_OPTION = /^(dns|environmentFile|credentialFiles)/;

function isUnset(value: unknown): boolean {
  if (value === null || value === undefined || value === '') return true;
  return typeof value === 'object' && Object.keys(value).length === 0;
}

/** Evaluated JSON has every option, set or not; only those that say something are kept. */
function translate(name: string, given: Options, left: string[]): Options {
  const options: Options = {};
  for (const [written, value] of Object.entries(given)) {
    const key = ALIASES.get(written) ?? written;
    const meaningless = key === 'directory' || key === 'inheritDefaults';
    if (isUnset(value) || meaningless || (DNS_OPTION.test(key) && !given.dnsProvider)) continue;
    if (Object.hasOwn(certSchema.entries, key)) options[key] = value;
    else if (IGNORED.has(key)) left.push(`${key}: it has no meaning for certkeep`);
    else if (value !== '_mkRemovedOptionModule' && value !== '_mkMergedOptionModule') {
      left.push(`${name}: ${key}: ${REFUSED.get(key) ?? 'certkeep has no such option'}`);
    }
  }
  if (options.dnsProvider) delete options.webroot;
  return options;
}

async function readCert(
  name: string,
  given: Options,
  { stateDirs, flags }: { stateDirs: string[]; flags: ImportFlags },
  left: string[],
): Promise<FoundCert> {
  const options = translate(name, given, left);
  const server = resolveServer(typeof options.server === 'string' ? options.server : 'letsencrypt');
  const own = typeof given.directory === 'string' ? [given.directory] : [];
  const directory = [...own, ...stateDirs.map((stateDir) => join(stateDir, name))].find((path) =>
    existsSync(join(path, 'key.pem')),
  );
  if (directory === undefined) {
    left.push(`${name}: its directory was not found, so the first run orders it`);
    return { name, options: { ...options, server }, pair: undefined, account: undefined };
  }
  const accountsDir = join(dirname(directory), '.lego', 'accounts');
  const folders = (await namesIn(accountsDir)).map((hash) => join(accountsDir, hash));
  const accounts = (await Promise.all(folders.map((folder) => readLegoAccounts(folder, left))))
    .flat()
    .filter(({ host }) => host === new URL(server).host);
  const account = accounts.find(({ email }) => email === options.email) ?? accounts[0];
  const reading = readPair(join(directory, 'key.pem'), join(directory, 'fullchain.pem'));
  const pair = await orListed(left, `${name}: its files`, reading);
  // NixOS signs its placeholders with a throw-away minica root.
  const real = pair && !/^minica root ca/i.test(readFacts(pair.fullchainPem).issuer);
  const moves = flags.keepPaths && resolve(directory) !== resolve(flags.stateDir, name);
  const files = FILES.map(([file, content]): OldFile => [join(directory, file), content]);
  const copies = moves ? { copies: files.map(copyAt) } : {};
  return {
    name,
    options: { ...options, server, ...copies },
    pair: real ? pair : undefined,
    account,
  };
}

export async function readNixos(source: string, flags: ImportFlags): Promise<Found> {
  const refuse = (message: string): never => {
    throw new UsageError('import-unreadable', message, {
      hint: "Name a file with the JSON of security.acme: certkeep's docs/moving-in.md has the command that writes it.",
    });
  };
  if (statSync(source, { throwIfNoEntry: false })?.isDirectory())
    refuse(`${source} is a directory`);
  const json = await readJson(source).catch((error: unknown) => refuse(messageOf(error)));
  const parsed = v.safeParse(SecurityAcme, json);
  if (!parsed.success) return refuse(`${source} is not the JSON of security.acme`);
  const { acceptTerms, defaults } = parsed.output;
  const left: string[] = [];
  const certs: FoundCert[] = [];
  for (const [name, own] of Object.entries(parsed.output.certs)) {
    const given = { ...(own.inheritDefaults !== false && defaults), ...own };
    const reading = readCert(
      name,
      given,
      { stateDirs: [flags.stateDir, dirname(source)], flags },
      left,
    );
    const cert = await orListed(left, `${name} is left out`, reading);
    if (cert) certs.push(cert);
  }
  return { certs, left: [...new Set(left)], acceptTerms };
}
