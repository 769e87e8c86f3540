import { dirname, join } from 'node:path';
import { stringify } from 'yaml';
import { CHALLENGE_KEYS } from '../../config/challenges.js';
import type { Context } from '../../system/context.js';
import { readFacts } from '../../x509/pair.js';
import { loadDraft } from '../new-config.js';
import { orListed, type Found, type FoundCert, type ImportFlags } from './found.js';

type Options = FoundCert['options'];

const CHOOSES_CHALLENGE = new Set<string>([...CHALLENGE_KEYS, 'perDomain']);

export function credentialsPath(configFile: string, name: string): string {
  return join(dirname(configFile), `${name}.env`);
}

/** What the pair says is what the config must say, or the first run would order again. */
function pairOptions({ name, options, pair }: FoundCert, left: string[]): Options {
  if (!pair) return {};
  const { domains, keyType } = readFacts(pair.fullchainPem);
  if (keyType === undefined) left.push(`${name}: its key type; the first run orders a new pair`);
  if (options.domain !== undefined || options.extraDomainNames !== undefined) return { keyType };
  const domain = domains.find((each) => each.replace('*', '_') === name) ?? domains[0];
  const others = domains.filter((each) => each !== domain);
  return {
    domain: domain === name ? undefined : domain,
    extraDomainNames: others.length > 0 ? others : undefined,
    keyType,
  };
}

/** A flag replaces the source's challenge, except that a webroot cannot stand in for DNS. */
function withChallenge(cert: FoundCert, { webroot, dnsProvider }: ImportFlags): FoundCert {
  const own = cert.options.dnsProvider;
  if (dnsProvider ? dnsProvider === own : !webroot || own) return cert;
  const kept = Object.entries(cert.options).filter(([key]) => !CHOOSES_CHALLENGE.has(key));
  const options = { ...Object.fromEntries(kept), webroot, dnsProvider };
  return { ...cert, options, credentials: undefined };
}

function configText(found: Found, certs: FoundCert[], stateDir: string): string {
  const shared = ['server', 'email', 'keyType', 'group'].filter((key) =>
    certs.every(({ options }) => options[key] && options[key] === certs[0]?.options[key]),
  );
  const part = (options: Options, isShared: boolean): Options =>
    Object.fromEntries(Object.entries(options).filter(([k]) => shared.includes(k) === isShared));
  return stringify(
    {
      acceptTerms: found.acceptTerms,
      stateDir,
      defaults: part(certs[0]?.options ?? {}, true),
      certs: Object.fromEntries(certs.map(({ name, options }) => [name, part(options, false)])),
    },
    { aliasDuplicateObjects: false, lineWidth: 0 },
  );
}

/** The config's text, and the certificates in it. One that would not load is listed instead. */
export async function compose(found: Found, file: string, flags: ImportFlags, context: Context) {
  const check = async (cert: FoundCert): Promise<FoundCert> => {
    if (!CHALLENGE_KEYS.some((key) => cert.options[key])) {
      throw new Error('it needs --webroot or --dns-provider');
    }
    await loadDraft(configText(found, [cert], flags.stateDir), file, context);
    return cert;
  };
  const certs: FoundCert[] = [];
  for (const cert of found.certs.map((each) => withChallenge(each, flags))) {
    const fromPair = pairOptions(cert, found.left);
    const options = {
      ...fromPair,
      ...cert.options,
      ...(fromPair.keyType !== undefined && { keyType: fromPair.keyType }),
      ...(flags.server && { server: flags.server }),
      ...(cert.credentials && { environmentFile: credentialsPath(file, cert.name) }),
    };
    const kept = await orListed(
      found.left,
      `${cert.name} is left out`,
      check({ ...cert, options }),
    );
    if (kept) certs.push(kept);
  }
  return { certs, text: configText(found, certs, flags.stateDir) };
}
