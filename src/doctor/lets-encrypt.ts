// What Let's Encrypt refuses whatever the DNS says, and so can be told without asking it.
import { BlockList, isIP } from 'node:net';
import { NEEDS_SHORTLIVED, NO_MUST_STAPLE } from '../acme/advice.js';
import type { CertSettings } from '../config/settings.js';
import { atEachCa } from '../plan/target.js';
import { CertkeepError } from '../system/errors.js';
import { readCsrFile } from '../x509/files.js';

/** letsencrypt.org/docs/profiles */
const MOST_NAMES = new Map([
  ['tlsserver', 25],
  ['shortlived', 25],
]);
const USUAL_MOST_NAMES = 100;
const PRIVATE_NAME = /^[^.]+$|\.(local|localhost|localdomain|lan|internal|home|corp|invalid|arpa)$/;
const PRIVATE_NETWORKS = [
  ...['10.0.0.0/8', '100.64.0.0/10', '127.0.0.0/8', '169.254.0.0/16', '172.16.0.0/12'],
  ...['192.168.0.0/16', '::1/128', 'fc00::/7', 'fe80::/10'],
];

const familyOf = (address: string) => (isIP(address) === 4 ? 'ipv4' : 'ipv6');

function isPrivate(name: string): boolean {
  if (!isIP(name)) return PRIVATE_NAME.test(name);
  const networks = new BlockList();
  for (const [address = '', bits] of PRIVATE_NETWORKS.map((network) => network.split('/'))) {
    networks.addSubnet(address, Number(bits), familyOf(address));
  }
  return networks.check(name, familyOf(name));
}

function refusalsOf(domains: string[], mustStaple: boolean, profile = ''): [string, string][] {
  const each = (what: string, hint: string, test: (name: string) => boolean) => {
    const names = domains.filter(test);
    return names.length > 0 && [`${what}: ${names.join(', ')}`, hint];
  };
  const most = MOST_NAMES.get(profile) ?? USUAL_MOST_NAMES;
  const isCovered = (name: string): boolean =>
    !name.startsWith('*.') && domains.includes(name.replace(/^[^.]+/, '*'));
  return [
    mustStaple && ['Must-Staple', NO_MUST_STAPLE],
    profile !== 'shortlived' &&
      each('IP addresses in this profile', NEEDS_SHORTLIVED, (name) => isIP(name) !== 0),
    each('what is not public', 'Use a CA of your own, or `server: selfsigned`.', isPrivate),
    each('a name beside the wildcard that covers it', 'Remove that name.', isCovered),
    domains.length > most && [`more than ${most} names`, 'Split them over several certificates.'],
  ].filter((refusal): refusal is [string, string] => refusal !== false);
}

/** For `server` and for each fallback that is Let's Encrypt. */
export async function foreseeRefusals(cert: CertSettings): Promise<CertkeepError[]> {
  const asked = atEachCa(cert).find(({ ca }) =>
    /^https:\/\/[^/]+\.letsencrypt\.org\//.test(ca.server),
  );
  if (!asked) return [];
  // A CSR that cannot be read has an error of its own.
  const csr = cert.csr && (await readCsrFile(cert.csr.file).catch(() => undefined));
  const { domains, mustStaple } = csr ?? { ...cert, mustStaple: cert.ocspMustStaple };
  return refusalsOf(domains, mustStaple, asked.profile).map(
    ([what, hint]) =>
      new CertkeepError('will-be-refused', `Let's Encrypt refuses ${what}`, { hint }),
  );
}
