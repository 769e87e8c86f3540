import * as v from 'valibot';
import type { HttpResponse } from '../src/system/http.js';
import { noSuchZone, parseJson } from './api.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import { recordsById, type Place } from './kit/records.js';
import { openRestApi } from './kit/rest.js';
import type { DnsProvider } from './provider.js';
import { readVariables } from './variables.js';

const MIN_TTL = 600;

const Done = v.object({ status: v.literal('SUCCESS') });
const Records = v.object({
  ...Done.entries,
  records: v.array(v.object({ id: v.union([v.string(), v.number()]), content: v.string() })),
});
const Failure = v.object({
  status: v.literal('ERROR'),
  code: v.nullish(v.string()),
  message: v.nullish(v.string()),
});
const Throttled = v.object({ ttlRemaining: v.number() });

/** Nearly every error is an HTTP 400, told apart by its code or, where it has none, its message. */
const MEANINGS: [code: RegExp, status: number][] = [
  [/^(INVALID_API_KEYS|API_KEY_REQUIRED|INVALID_USER|IP_NOT_ALLOWED|Invalid API key)/, 401],
  [/^(API_ACCESS_DISABLED|DOMAIN_NOT_ALLOWED)$|not opted in/, 403],
  [/^(INVALID_DOMAIN|DOMAIN_NOT_FOUND|Invalid domain\.)$/, 404],
  [/^DUPLICATE_RECORD$/, 409],
  [/^(INVALID_RECORD_ID|Invalid record ID\.)$/i, 410],
  [/^RATE_LIMIT_EXCEEDED$/, 429],
];

function statusOf({ status, body }: HttpResponse): number {
  const failure = parseJson(body);
  // Its web server throttles with a page of its own.
  if (!v.is(Failure, failure)) return status === 503 ? 429 : status;
  const said = failure.code ?? failure.message ?? '';
  return MEANINGS.find(([code]) => code.test(said))?.[1] ?? Math.max(status, 400);
}

function retryAfter({ body }: HttpResponse): string | undefined {
  const reply = parseJson(body);
  return v.is(Throttled, reply) ? String(Math.ceil(reply.ttlRemaining)) : undefined;
}

export default function porkbun(context: BuiltInContext): DnsProvider {
  const variables = readVariables('porkbun', context.credentials);
  const keys = {
    apikey: variables.need('PORKBUN_API_KEY'),
    secretapikey: variables.need('PORKBUN_SECRET_API_KEY'),
  };
  const ttl = String(Math.max(variables.number('PORKBUN_TTL'), MIN_TTL));
  const hint = `Check PORKBUN_API_KEY and ${variables.where('PORKBUN_SECRET_API_KEY')}, and that API access is on for the domain.`;
  const api = openRestApi(
    {
      service: 'Porkbun',
      base: variables.need('PORKBUN_BASE_URL'),
      timeoutSeconds: variables.number('PORKBUN_HTTP_TIMEOUT'),
      hint,
      authorize: () => ({}),
      statusOf,
      retryAfter,
    },
    variables,
    gateFor(context, variables),
  );

  function post<S extends v.GenericSchema>(place: Place, path: string, reply: S, fields = {}) {
    const on = { 404: noSuchZone('Porkbun', place.zone, hint), 409: null, 410: null };
    const body = { ...keys, ...fields };
    return api.call({ method: 'POST', path: `dns/${path}`, body, reply, on }, place.signal);
  }

  const records = recordsById({
    createsOnce: true,
    async list(place) {
      const path = `retrieveByNameType/${place.zone}/TXT/${place.relative}`;
      const found = (await post(place, path, Records))?.records ?? [];
      return found.map(({ id, content }) => ({ id: String(id), value: content }));
    },
    create: (place, content) =>
      post(place, `create/${place.zone}`, Done, {
        name: place.relative,
        type: 'TXT',
        content,
        ttl,
      }),
    delete: (place, id) => post(place, `delete/${place.zone}/${encodeURIComponent(id)}`, Done),
  });
  return { ...variables.timing, ...records, close: api.close };
}
