import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { resolveServer } from '../../../config/servers.js';
import { readPrivateKey } from '../../../x509/keys.js';
import { normalizeForeignName } from '../../../x509/names.js';
import { readFacts } from '../../../x509/pair.js';
import { namesIn, orListed, readPair, readText } from '../found.js';
import type { Found, FoundAccount, FoundCert, ImportFlags } from '../found.js';
import { challengeOf, type Confs } from './challenge.js';
import { readConf, type Conf } from './conf.js';
import { hooksOf } from './hooks.js';

interface Source {
  directory: string;
  settings: Conf;
  flags: ImportFlags;
  left: string[];
  /** By the CA's folder. */
  accounts: Map<string, Promise<FoundAccount & { chain: string | undefined }>>;
}

/** acme.sh's notes to itself, which say nothing that the pair and the CA do not. */
const BOOKKEEPING =
  /^(Le_(Keylength|Link\w+|OrderFinalize|Vlist|Next_Domain_Key|\w+Time(Str)?)|CA_KEY_HASH|UPGRADE_HASH|USER_PATH)$/;

const INSTEAD: [RegExp, string][] = [
  [/^Le_DeployHook$/, "certkeep runs none of acme.sh's deploy hooks: use copies and postRun"],
  [/^Le_PFXPassword$/, 'add a pkcs12 copy under copies'],
  [/^Le_RenewalDays$/, 'certkeep renews when the CA advises it; validMinDays can make that sooner'],
  [/^NOTIFY_/, 'set notify'],
  [/^CA_EAB_/, 'the account is bound already; set eab if you ever need a new one'],
  [/^SAVED_/, 'no imported DNS hook reads that'],
  [/^/, 'certkeep has no use for that'],
];

/** By name alone: any value may be a secret. */
function untakenIn(conf: Conf): string[] {
  const names = conf.untaken().filter((name) => !BOOKKEEPING.test(name));
  return INSTEAD.flatMap((rule) => {
    const own = names.filter((name) => INSTEAD.find(([pattern]) => pattern.test(name)) === rule);
    return own.length > 0 ? `${own.join(', ')}: ${rule[1]}` : [];
  });
}

const caHomeOf = ({ settings, directory }: Source): string =>
  settings.take('CA_HOME') ?? join(directory, 'ca');

/** The folder of a CA leaves out its port. Before version 3, it left out the path too. */
function accountAt(server: string, source: Source) {
  const { hostname, pathname } = new URL(server);
  const folders = [join(hostname, pathname), hostname].map((each) => join(caHomeOf(source), each));
  const folder = folders.find((each) => existsSync(join(each, 'ca.conf'))) ?? folders[0] ?? '';
  const keyFile = source.settings.take('ACCOUNT_KEY_PATH') ?? join(folder, 'account.key');
  const read = async () => {
    const key = readPrivateKey(await readText(keyFile));
    const conf = await readConf(join(folder, 'ca.conf'), source.left);
    const emails = conf.take('CA_EMAIL') ?? source.settings.take('ACCOUNT_EMAIL');
    const [email, ...more] = emails?.split(/[\s,]+/) ?? [];
    const [url, chain] = [conf.take('ACCOUNT_URL'), conf.take('DEFAULT_PREFERRED_CHAIN')];
    const unused = [...untakenIn(conf), ...more.map((each) => `${each}: it has one address`)];
    source.left.push(...unused.map((what) => `the account at ${hostname}: ${what}`));
    return { keyPem: key.export({ type: 'pkcs8', format: 'pem' }).toString(), url, email, chain };
  };
  const account = source.accounts.get(folder) ?? read();
  source.accounts.set(folder, account);
  return account;
}

/** A negative number counts back from the expiry. 30 and 60 are acme.sh's defaults, by version. */
function validMinDaysOf(cert: Conf): number | undefined {
  const days = Number(cert.values.get('Le_RenewalDays'));
  if (days < 0 || days === 30 || days === 60) cert.take('Le_RenewalDays');
  return days < 0 ? -days : undefined;
}

async function readCert(folder: string, domain: string, name: string, source: Source) {
  const { settings, flags, left } = source;
  const cert = await readConf(join(folder, `${domain}.conf`), left);
  const pair = await readPair(join(folder, `${domain}.key`), join(folder, 'fullchain.cer'));
  const recorded = cert.take('Le_API') ?? settings.take('DEFAULT_ACME_SERVER');
  const server = resolveServer(flags.server ?? recorded ?? 'letsencrypt');
  const account = await orListed(left, `${name}: its account`, accountAt(server, source));
  const leave = (what: string): void => void left.push(`${name}: ${what}`);
  const confs: Confs = { source: source.directory, account: settings, cert, leave };
  const others = (cert.take('Le_Alt') ?? '').split(',').filter((each) => each && each !== 'no');
  const domains = [cert.take('Le_Domain') ?? domain, ...others].map(normalizeForeignName);
  const challenge = await orListed(left, `${name}: its challenge`, challengeOf(domains, confs));
  const mirror = flags.keepPaths ? folder : join(flags.stateDir, '.acme.sh-files', name);
  const options = {
    server,
    serverCaFile: settings.take('CA_BUNDLE'),
    email: account?.email,
    ...challenge?.options,
    reuseKey: cert.take('Le_ForceNewDomainKey') !== '1' || undefined,
    ocspMustStaple: cert.take('Le_OCSP_Staple') === '1' || undefined,
    preferredChain: cert.take('Le_Preferred_Chain') ?? account?.chain,
    profile: cert.take('Le_Certificate_Profile'),
    validMinDays: validMinDaysOf(cert),
    ...hooksOf(confs, { domain, old: folder, mirror }),
  };
  untakenIn(cert).forEach(leave);
  return { name, options, pair, account, credentials: challenge?.credentials };
}

type ReadCert = Awaited<ReturnType<typeof readCert>>;

async function readCerts(source: Source): Promise<ReadCert[]> {
  const home = source.settings.take('CERT_HOME') ?? source.directory;
  const certs: ReadCert[] = [];
  for (const entry of await namesIn(home)) {
    const [folder, domain] = [join(home, entry), entry.replace(/_ecc$/, '')];
    const files = await orListed(source.left, `${entry} is left out`, namesIn(folder));
    if (files?.includes(`${domain}.conf`)) {
      // acme.sh can have an RSA and an ECC certificate for one name.
      const plain = domain.replace('*', '_');
      const name = certs.some((cert) => cert.name === plain) ? `${plain}_ecc` : plain;
      const reading = readCert(folder, domain, name, source);
      const cert = await orListed(source.left, `${entry} is left out`, reading);
      if (cert) certs.push(cert);
    } else if (files?.some((file) => file === 'fullchain.cer' || file.endsWith('.conf.removed'))) {
      source.left.push(`${entry} is left out: acme.sh no longer renews it`);
    }
  }
  return certs;
}

/** Twins are often installed at one path, where the last to be renewed wins. Here that is the newest. */
function withOwnCopies(certs: ReadCert[], left: string[]): FoundCert[] {
  const ageOf = ({ pair }: ReadCert): number => -readFacts(pair.fullchainPem).notBefore;
  const writers = new Map<string, string>();
  for (const { name, options } of certs.toSorted((a, b) => ageOf(a) - ageOf(b))) {
    for (const { path } of options.copies ?? []) {
      const writer = writers.get(path);
      if (writer) left.push(`${name}: its copy at ${path}, because ${writer} is installed there`);
      else writers.set(path, name);
    }
  }
  return certs.map((cert) => {
    const copies = cert.options.copies?.filter(({ path }) => writers.get(path) === cert.name);
    return { ...cert, options: { ...cert.options, copies } };
  });
}

async function keysBelow(folder: string, depth: number): Promise<string[]> {
  const names = depth > 0 ? await namesIn(folder) : [];
  const deeper = await Promise.all(names.map((name) => keysBelow(join(folder, name), depth - 1)));
  return [
    ...(names.includes('account.key') ? [join(folder, 'account.key')] : []),
    ...deeper.flat(),
  ];
}

/** `directory` is acme.sh's config home: the one that holds account.conf. */
export async function readAcmeSh(directory: string, flags: ImportFlags): Promise<Found> {
  const left: string[] = [];
  const settings = await readConf(join(directory, 'account.conf'), left);
  const source: Source = { directory, settings, flags, left, accounts: new Map() };
  const certs = withOwnCopies(await readCerts(source), left);
  for (const key of await keysBelow(caHomeOf(source), 6)) {
    if (!source.accounts.has(dirname(key))) left.push(`the account ${key}: no certificate uses it`);
  }
  // Each certificate names its own CA, and each account its own address.
  for (const name of ['DEFAULT_ACME_SERVER', 'ACCOUNT_EMAIL']) settings.take(name);
  left.push(...untakenIn(settings).map((what) => `account.conf: ${what}`));
  return { certs, left, acceptTerms: certs.some(({ account }) => account) };
}
