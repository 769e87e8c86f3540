import { createPrivateKey, type JsonWebKey } from 'node:crypto';
import { join } from 'node:path';
import * as v from 'valibot';
import { resolveServer } from '../../config/servers.js';
import { certbotChallenge } from './certbot-challenge.js';
import { emailIn, namesIn, orListed, readJson, readPair, readText } from './found.js';
import type { Found, FoundAccount, FoundCert } from './found.js';
import { parseIni } from './ini.js';

const Registration = v.object({
  uri: v.string(),
  body: v.nullish(v.object({ contact: v.nullish(v.array(v.string())) })),
});

async function readAccount(source: string, server: string, id: string): Promise<FoundAccount> {
  const { host, pathname } = new URL(server);
  const directory = join(source, 'accounts', host, pathname, id);
  const jwk = (await readJson(join(directory, 'private_key.json'))) as JsonWebKey;
  const registration = v.safeParse(Registration, await readJson(join(directory, 'regr.json')));
  if (!registration.success) throw new Error(`${directory}/regr.json names no account`);
  const key = createPrivateKey({ key: jwk, format: 'jwk' });
  return {
    keyPem: key.export({ type: 'pkcs8', format: 'pem' }).toString(),
    url: registration.output.uri,
    email: emailIn(registration.output.body?.contact),
  };
}

/** A deploy hook finds the certificate through these two variables. */
function postRunOf(hook: string | undefined): string | undefined {
  if (!hook?.includes('RENEWED_') && !hook?.includes('/')) return hook;
  return `export RENEWED_LINEAGE="$CERTKEEP_DIR" RENEWED_DOMAINS="$CERTKEEP_DOMAINS"\n${hook}`;
}

const NOT_CARRIED = {
  pre_hook: 'certkeep runs nothing before an order',
  post_hook: 'put what a new certificate needs in postRun or reloadServices',
  installer:
    'point that server at the new directory (see `certkeep snippet`), and set reloadServices',
  allow_subset_of_names: 'certkeep never drops a name',
  preferred_profile: 'set `profile` if the CA is sure to offer it',
  autorenew: 'certkeep renews every certificate in its config',
};

async function readLineage(source: string, name: string, left: string[]): Promise<FoundCert> {
  const ini = parseIni(await readText(join(source, 'renewal', `${name}.conf`)));
  const params = ini.get('renewalparams') ?? new Map<string, string>();
  const live = join(source, 'live', name);
  const pair = await readPair(join(live, 'privkey.pem'), join(live, 'fullchain.pem'));
  const server = resolveServer(params.get('server') ?? 'letsencrypt');
  const reading = readAccount(source, server, params.get('account') ?? '');
  const account = await orListed(left, `${name}: its account`, reading);
  for (const [key, instead] of Object.entries(NOT_CARRIED)) {
    if ((params.get(key) ?? 'None') !== 'None') left.push(`${name}: ${key}: ${instead}`);
  }
  const challenge = await orListed(left, `${name}: its challenge`, certbotChallenge(ini, pair));
  const days = /^(\d+) days?$/.exec(ini.get('')?.get('renew_before_expiry') ?? '')?.[1];
  const options = {
    server,
    email: account?.email,
    ...challenge?.options,
    reuseKey: params.get('reuse_key') === 'True' || undefined,
    ocspMustStaple: params.get('must_staple') === 'True' || undefined,
    preferredChain: params.get('preferred_chain'),
    profile: params.get('required_profile'),
    validMinDays: days === undefined ? undefined : Number(days),
    postRun: postRunOf(params.get('deploy_hook') ?? params.get('renew_hook')),
  };
  return { name, options, pair, account, credentials: challenge?.credentials };
}

export async function readCertbot(source: string): Promise<Found> {
  const left: string[] = [];
  const certs: FoundCert[] = [];
  for (const file of await namesIn(join(source, 'renewal'))) {
    if (!file.endsWith('.conf')) continue;
    const name = file.slice(0, -'.conf'.length);
    const cert = await orListed(left, `${name} is left out`, readLineage(source, name, left));
    if (cert) certs.push(cert);
  }
  for (const kind of ['pre', 'deploy', 'post']) {
    for (const script of await namesIn(join(source, 'renewal-hooks', kind))) {
      left.push(`renewal-hooks/${kind}/${script}: call it from postRun if it is still needed`);
    }
  }
  return { certs, left, acceptTerms: certs.some(({ account }) => account) };
}
