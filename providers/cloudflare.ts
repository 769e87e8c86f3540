import * as v from 'valibot';
import { CertkeepError } from '../src/system/errors.js';
import { createHttpClient } from '../src/system/http.js';
import { createLimiter, finishAll } from '../src/system/retry.js';
import { unreadableReply } from './api.js';
import { groupBy, unquote } from './batch.js';
import { hasCode, openClient, type CloudflareClient } from './cloudflare-client.js';
import type { DnsProvider, ProviderContext, TxtRecord } from './provider.js';
import { readVariables } from './variables.js';

const RECORD_EXISTS = [81057, 81058];
const NO_SUCH_RECORD = [81044];
const PAGE_SIZE = 100;
const MAX_PAGES = 50;
const PARALLEL_REQUESTS = 4;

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
  throw new CertkeepError('provider-zone', `Cloudflare shows these credentials no zone ${name}`, {
    hint: client.hint,
  });
}

async function listTxt(
  client: CloudflareClient,
  zoneId: string,
  name: string,
  signal: AbortSignal,
) {
  const entries: v.InferOutput<typeof Entry>[] = [];
  for (let page = 1; page <= MAX_PAGES; page++) {
    const query = { zone_id: zoneId, name: { exact: name }, page, per_page: PAGE_SIZE };
    const { result, result_info: info } = await client.call(
      (sdk, options) => parse(Entries, sdk.dns.records.list({ ...query, type: 'TXT' }, options)),
      signal,
    );
    entries.push(...result);
    if (page >= (info?.total_pages ?? 1)) break;
  }
  return entries;
}

interface Zone {
  editor: CloudflareClient;
  zoneId: string;
  ttl: number;
}

async function addAt(
  { editor, zoneId, ttl }: Zone,
  records: TxtRecord[],
  signal: AbortSignal,
): Promise<void> {
  for (const { name, value } of records) {
    const body = { zone_id: zoneId, type: 'TXT', name, content: `"${value}"`, ttl } as const;
    await editor.call(
      (sdk, options) =>
        parse(v.object({ result: Entry }), sdk.dns.records.create(body, options)).catch(
          unless(RECORD_EXISTS),
        ),
      signal,
    );
  }
}

async function removeAt({ editor, zoneId }: Zone, records: TxtRecord[], signal: AbortSignal) {
  const values = records.map((record) => record.value);
  for (const { id, content } of await listTxt(editor, zoneId, records[0]?.name ?? '', signal)) {
    if (!values.includes(unquote(content))) continue;
    await editor.call(
      (sdk, options) =>
        sdk.dns.records.delete(id, { zone_id: zoneId }, options).catch(unless(NO_SUCH_RECORD)),
      signal,
    );
  }
}

export default function cloudflare({ credentials }: ProviderContext): DnsProvider {
  const variables = readVariables('cloudflare', credentials);
  const http = createHttpClient();
  const reader = openClient('Zone:Read', variables, http);
  const editor = openClient('DNS:Edit', variables, http);
  const ttl = variables.number('CLOUDFLARE_TTL');
  const zoneIds = new Map<string, string>();
  const [oneLookUp, aFew] = [createLimiter(1), createLimiter(PARALLEL_REQUESTS)];

  const atEachName = (change: typeof addAt) => (records: TxtRecord[], signal: AbortSignal) => {
    const inZone = async ([zone, all]: [string, TxtRecord[]]): Promise<void> => {
      const zoneId = await oneLookUp(async () => {
        const found = zoneIds.get(zone) ?? (await findZone(reader, zone, signal));
        zoneIds.set(zone, found);
        return found;
      });
      const names = groupBy(all, (record) => record.name);
      try {
        await finishAll(
          names.map(([, group]) => aFew(() => change({ editor, zoneId, ttl }, group, signal))),
        );
      } catch (error) {
        // The zone may have been made anew, under another id.
        zoneIds.delete(zone);
        throw error;
      }
    };
    return finishAll(groupBy(records, (record) => record.zone).map(inZone));
  };

  return {
    ...variables.timing,
    add: atEachName(addAt),
    remove: atEachName(removeAt),
    close() {
      http.close();
      return Promise.resolve();
    },
  };
}
