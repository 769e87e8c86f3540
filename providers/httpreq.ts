import type { HttpResponse } from '../src/system/http.js';
import { createLimiter, finishAll } from '../src/system/retry.js';
import { below, forbidden, openJsonApi, refused, statusFailure } from './api.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import type { DnsProvider, TxtRecord } from './provider.js';
import { readVariables, type Variables } from './variables.js';

const MAX_REDIRECTS = 10;

/** Only these two keep the method and body, and the password goes to no other host, nor out of TLS. */
function redirectOf(from: URL, { status, headers: { location } }: HttpResponse): URL | undefined {
  if (![307, 308].includes(status) || !location || !URL.canParse(location, from.href))
    return undefined;
  const to = new URL(location, from);
  const isSafe = to.hostname === from.hostname && [from.protocol, 'https:'].includes(to.protocol);
  return isSafe ? to : undefined;
}

function basicCredentials(variables: Variables): string | undefined {
  if (!variables.get('HTTPREQ_USERNAME') && !variables.get('HTTPREQ_PASSWORD')) return undefined;
  const pair = `${variables.need('HTTPREQ_USERNAME')}:${variables.need('HTTPREQ_PASSWORD')}`;
  return Buffer.from(pair).toString('base64');
}

export default function httpreq(context: BuiltInContext): DnsProvider {
  const variables = readVariables('httpreq', context.credentials);
  const gate = gateFor(context, variables);
  const endpoint = variables.need('HTTPREQ_ENDPOINT');
  const raw = variables.need('HTTPREQ_MODE').toUpperCase() === 'RAW';
  const basic = basicCredentials(variables);
  const headers: Record<string, string> = basic ? { authorization: `Basic ${basic}` } : {};
  const api = openJsonApi(variables.number('HTTPREQ_HTTP_TIMEOUT'));
  // lego sends one request at a time, and endpoints written for it may rely on that.
  const inTurn = createLimiter(1);

  async function post(action: string, record: TxtRecord, signal: AbortSignal): Promise<void> {
    const url = below(endpoint, action);
    const body = raw
      ? { domain: record.domain, token: record.token, keyAuth: record.keyAuthorization }
      : { fqdn: `${record.name}.`, value: record.value };
    let reply = await api.post(url, body, headers, signal);
    for (let at = url, hops = 0; hops < MAX_REDIRECTS; hops++) {
      const next = redirectOf(at, reply);
      if (!next) break;
      [at, reply] = [next, await api.post(next, body, headers, signal)];
    }
    if (reply.status < 300) return;
    if (reply.status === 401 || reply.status === 403) {
      throw (reply.status === 401 ? refused : forbidden)(
        `${url.host} refused to ${action} ${record.name} (HTTP ${String(reply.status)})`,
        `Check HTTPREQ_USERNAME and ${variables.where('HTTPREQ_PASSWORD')}.`,
      );
    }
    const secrets = [basic ?? '', url.password, url.search.slice(1)];
    const words = variables.quote(reply.body.toString(), ...secrets);
    throw statusFailure(url.host, reply.status, words, reply.headers['retry-after']);
  }

  const send = (action: string, record: TxtRecord, signal: AbortSignal): Promise<void> =>
    inTurn(() => gate.send(() => post(action, record, signal), signal));

  return {
    ...variables.timing,
    needsZone: false,
    async add(records, signal) {
      for (const record of records) await send('present', record, signal);
    },
    remove: (records, signal) => finishAll(records.map((r) => send('cleanup', r, signal))),
    close: () => api.close(),
  };
}
