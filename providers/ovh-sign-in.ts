import { createHash } from 'node:crypto';
import * as v from 'valibot';
import { CertkeepError } from '../src/system/errors.js';
import { SECOND } from '../src/system/time.js';
import { below, parseJson, unreadableReply } from './api.js';
import type { RestHost } from './kit/rest.js';
import { signIn, type Authority } from './kit/sign-in.js';
import type { Variables } from './variables.js';

const ENDPOINTS = new Map<string, [api: string, tokens?: string]>([
  ['ovh-eu', ['https://eu.api.ovh.com/1.0', 'https://www.ovh.com/auth/oauth2/token']],
  ['ovh-ca', ['https://ca.api.ovh.com/1.0', 'https://ca.ovh.com/auth/oauth2/token']],
  ['ovh-us', ['https://api.us.ovhcloud.com/1.0', 'https://us.ovhcloud.com/auth/oauth2/token']],
  ['kimsufi-eu', ['https://eu.api.kimsufi.com/1.0']],
  ['kimsufi-ca', ['https://ca.api.kimsufi.com/1.0']],
  ['soyoustart-eu', ['https://eu.api.soyoustart.com/1.0']],
  ['soyoustart-ca', ['https://ca.api.soyoustart.com/1.0']],
]);

type Authorize = RestHost['authorize'];

function endpointOf(variables: Variables): [api: string, tokens?: string] {
  const given = variables.need('OVH_ENDPOINT').trim();
  const known = ENDPOINTS.get(given) ?? [...ENDPOINTS.values()].find(([api]) => api === given);
  if (known) return known;
  if (/^https?:\/\//.test(given) && URL.canParse(given)) return [given];
  const message = `${variables.where('OVH_ENDPOINT')} is not a URL or an endpoint's name`;
  throw new CertkeepError('credentials-invalid', message, {
    hint: `Use one of ${[...ENDPOINTS.keys()].join(', ')}.`,
  });
}

/** A signature covers the time, which must be the server's. */
function bySignature(authority: Authority, base: string): Authorize {
  const { variables } = authority;
  const key = variables.need('OVH_APPLICATION_KEY');
  const secret = variables.need('OVH_APPLICATION_SECRET');
  const consumer = variables.need('OVH_CONSUMER_KEY');
  const clockOffset = signIn(authority, async (send) => {
    const time = parseJson((await send({ url: below(base, 'auth/time') })).body);
    if (typeof time !== 'number') throw unreadableReply('OVH');
    return time - performance.now() / SECOND;
  });
  return async (request) => {
    const time = String(Math.round((await clockOffset(request)) + performance.now() / SECOND));
    const signed = [secret, consumer, request.method, request.url.href, request.body ?? '', time];
    return {
      'x-ovh-application': key,
      'x-ovh-consumer': consumer,
      'x-ovh-timestamp': time,
      'x-ovh-signature': `$1$${createHash('sha1').update(signed.join('+')).digest('hex')}`,
    };
  };
}

/** RFC 6749 section 4.4. */
function byClient(authority: Authority, usualUrl: string | undefined): Authorize {
  const { variables } = authority;
  const url = variables.get('OVH_TOKEN_URL') ?? usualUrl ?? variables.need('OVH_TOKEN_URL');
  const body = new URLSearchParams({
    grant_type: 'client_credentials',
    client_id: variables.need('OVH_CLIENT_ID'),
    client_secret: variables.need('OVH_CLIENT_SECRET'),
    scope: 'all',
  }).toString();
  const headers = { 'content-type': 'application/x-www-form-urlencoded' };
  return signIn(authority, async (send) => {
    const grant = parseJson((await send({ url, method: 'POST', headers, body })).body);
    if (!v.is(v.object({ access_token: v.string() }), grant)) throw unreadableReply('OVH');
    return { authorization: `Bearer ${grant.access_token}` };
  });
}

export function signInToOvh(variables: Variables): Pick<RestHost, 'base' | 'hint' | 'authorize'> {
  const [base, tokenUrl] = endpointOf(variables);
  const secret =
    variables.nearest('OVH_APPLICATION_SECRET', 'OVH_CLIENT_SECRET', 'OVH_ACCESS_TOKEN') ?? '';
  const hint = `Check ${variables.where(secret)} and what goes with it, OVH_ENDPOINT, and the rights on /domain/zone/*.`;
  const authority = { service: 'OVH', hint, variables };
  if (secret === 'OVH_APPLICATION_SECRET') {
    return { base, hint, authorize: bySignature(authority, base) };
  }
  if (secret === 'OVH_CLIENT_SECRET')
    return { base, hint, authorize: byClient(authority, tokenUrl) };
  return { base, hint, authorize: () => ({ authorization: `Bearer ${variables.need(secret)}` }) };
}
