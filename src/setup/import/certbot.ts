import { createPrivateKey, type JsonWebKey } from 'node:crypto';
import { join } from 'node:path';
import * as v from 'valibot';
import { resolveServer } from '../../config/servers.js';
import { certbotChallenge, renewalParams } from './certbot-challenge.js';
import {
  emailIn,
  namesIn,
  orListed,
  readJson,
  readPair,
  readText,
  type Found,
  type FoundAccount,
  type FoundCert,
} from './found.js';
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
};

function daysIn(interval = ''): number | undefined {
  const [, count, unit] = /^(\d+)(?: *(day|week)s?)?$/.exec(interval) ?? [];
  return count === undefined ? undefined : Number(count) * (unit === 'week' ? 7 : 1);
}

function notCarried(params: Map<string, string>, hook = '', margin?: string): string[] {
  const lines = Object.entries(NOT_CARRIED)
    .filter(([key]) => (params.get(key) ?? 'False') !== 'False')
    .map(([key, instead]) => `${key}: ${instead}`);
  if (params.get('autorenew') === 'False') {
    lines.push('autorenew: certkeep renews every certificate in its config');
  }
  if (margin !== undefined && daysIn(margin) === undefined) {
    lines.push('renew_before_expiry: set validMinDays');
  }
  if (/privkey\.pem|letsencrypt\/live/.test(hook)) {
    lines.push('the paths in its deploy hook: in postRun, the key is key.pem in $CERTKEEP_DIR');
  }
  return lines;
}

async function readLineage(source: string, name: string, left: string[]): Promise<FoundCert> {
  const ini = parseIni(await readText(join(source, 'renewal', `${name}.conf`)));
  const params = renewalParams(ini);
  const live = join(source, 'live', name);
  const pair = await readPair(join(live, 'privkey.pem'), join(live, 'fullchain.pem'));
  const server = resolveServer(params.get('server') ?? 'letsencrypt');
  const reading = readAccount(source, server, params.get('account') ?? '');
  const account = await orListed(left, `${name}: its account`, reading);
  const hook = params.get('deploy_hook') ?? params.get('renew_hook');
  const margin = ini.get('')?.get('renew_before_expiry');
  left.push(...notCarried(params, hook, margin).map((what) => `${name}: ${what}`));
  const challenge = await orListed(left, `${name}: its challenge`, certbotChallenge(ini, pair));
  const options = {
    server,
    email: account?.email,
    ...challenge?.options,
    reuseKey: params.get('reuse_key') === 'True' || undefined,
    ocspMustStaple: params.get('must_staple') === 'True' || undefined,
    preferredChain: params.get('preferred_chain'),
    profile: params.get('required_profile'),
    validMinDays: daysIn(margin),
    postRun: postRunOf(hook),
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
