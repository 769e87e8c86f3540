import * as v from 'valibot';
import { createHttpClient } from '../src/system/http.js';
import { noSuchZone, unreadableReply } from './api.js';
import { hasCode, openClient, type CloudflareClient } from './cloudflare-client.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import { recordsById, type Place } from './kit/records.js';
import { allPages } from './kit/rest.js';
import type { DnsProvider } from './provider.js';
import { readVariables } from './variables.js';

const RECORD_EXISTS = [81057, 81058];
const NO_SUCH_RECORD = [81044];
const PAGE_SIZE = 100;

const Zones = v.object({
  result: v.array(v.object({ id: v.string(), name: v.string(), status: v.optional(v.string()) })),
});
const Entry = v.object({ id: v.string(), content: v.string() });
const Entries = v.object({
  result: v.array(Entry),
  result_info: v.nullish(v.object({ total_pages: v.optional(v.number()) })),
});

/** Reads the raw reply, because the SDK takes a web page for an empty list. */
async function parse<S extends v.GenericSchema>(
  schema: S,
  request: { asResponse(): Promise<Response> },
): Promise<v.InferOutput<S>> {
  const parsed = v.safeParse(schema, await (await request.asResponse()).json());
  if (!parsed.success) throw unreadableReply('Cloudflare');
  return parsed.output;
}

function unless(codes: number[]) {
  return (error: unknown): void => {
    if (!hasCode(error, codes)) throw error;
  };
}

async function findZone(client: CloudflareClient, name: string, signal: AbortSignal) {
  const { result } = await client.call(
    (sdk, options) => parse(Zones, sdk.zones.list({ name }, options)),
    signal,
  );
  // A zone that is moving between accounts is listed twice.
  const zone = result.find(({ status }) => status === 'active') ?? result[0];
  if (zone) return zone.id;
  throw noSuchZone('Cloudflare', name, client.hint);
}

function listTxt(client: CloudflareClient, { zoneId, name, signal }: Place) {
  return allPages(1, async (page) => {
    const query = { zone_id: zoneId, name: { exact: name }, page, per_page: PAGE_SIZE };
    const { result, result_info: info } = await client.call(
      (sdk, options) => parse(Entries, sdk.dns.records.list({ ...query, type: 'TXT' }, options)),
      signal,
    );
    const items = result.map(({ id, content }) => ({ id, value: content }));
    return { items, next: page < (info?.total_pages ?? 1) ? page + 1 : undefined };
  });
}

export default function cloudflare(context: BuiltInContext): DnsProvider {
  const variables = readVariables('cloudflare', context.credentials);
  const [http, gate] = [createHttpClient(), gateFor(context, variables)];
  const reader = openClient('Zone:Read', variables, http, gate);
  const editor = openClient('DNS:Edit', variables, http, gate);
  const ttl = variables.number('CLOUDFLARE_TTL');

  const records = recordsById({
    createsOnce: true,
    findZone: (zone, signal) => findZone(reader, zone, signal),
    list: (place) => listTxt(editor, place),
    create({ zoneId, name, signal }, value) {
      const body = { zone_id: zoneId, type: 'TXT', name, content: `"${value}"`, ttl } as const;
      return editor.call(
        (sdk, options) =>
          parse(v.object({ result: Entry }), sdk.dns.records.create(body, options)).catch(
            unless(RECORD_EXISTS),
          ),
        signal,
      );
    },
    delete: ({ zoneId, signal }, id) =>
      editor.call(
        (sdk, options) =>
          sdk.dns.records.delete(id, { zone_id: zoneId }, options).catch(unless(NO_SUCH_RECORD)),
        signal,
      ),
  });
  return {
    ...variables.timing,
    ...records,
    close() {
      http.close();
      return Promise.resolve();
    },
  };
}
