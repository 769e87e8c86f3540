import * as v from 'valibot';
import { printable } from '../system/errors.js';
import { resolvePath } from '../system/text.js';
import type { Raw, RawMap } from '../yaml/data.js';
import type { Place } from '../yaml/problems.js';
import { certSchema, configSchema } from './schema.js';
import { isModulePath, nearest } from './values.js';

/** Other names under which NixOS has had an option. */
export const ALIASES = new Map([
  ['credentialsFile', 'environmentFile'],
  ['dnsAuthoritativePropagationCheck', 'dnsPropagationCheck'],
]);

const SCHEDULE = 'certkeep works out when to renew and retry; see renewWindow';

/** Options that load with a note, and why they mean nothing here. */
export const IGNORED = new Map([
  ['renewInterval', SCHEDULE],
  ['renewJitter', SCHEDULE],
  ['renewIntervalFailed', SCHEDULE],
  ['useRoot', 'certkeep runs as the user that starts it'],
  ['enableDebugLogs', 'run certkeep with -v instead'],
]);

const NO_LEGO =
  'certkeep does not run lego; use options such as reuseKey, preferredChain, profile, eab, ' +
  'dnsResolver and dnsPropagationWait';

/** Options that would change the result if they were ignored, and what to use instead. */
export const REFUSED = new Map([
  ['extraLegoFlags', NO_LEGO],
  ['extraLegoRunFlags', NO_LEGO],
  ['extraLegoRenewFlags', NO_LEGO],
  ['s3Bucket', 'use dnsProvider, or a webroot on which the bucket is mounted'],
]);

type Entries = Record<string, Shape>;

/** The parts of valibot's schemas that say what they hold. */
interface Shape extends v.GenericSchema {
  wrapped?: Shape;
  item?: Shape;
  value?: Shape;
  entries?: Entries;
  options?: readonly unknown[];
}

export interface Options<T> {
  /** The options that are valid. */
  values: Partial<T>;
  /** The options that were given but are not. */
  invalid: string[];
  place: Place;
}

const kinds = new Map<Shape, unknown>();

function kindOf(schema: Shape): unknown {
  if (!kinds.has(schema)) kinds.set(schema, (v.getMetadata(schema) as { kind?: unknown }).kind);
  return kinds.get(schema);
}

function tidyText(schema: Shape, raw: string, place: Place): unknown {
  const kind = kindOf(schema);
  const text = kind === 'shell script' ? raw : raw.trim();
  if (schema.type === 'boolean' && /^(true|yes|on|y)$/i.test(text)) return true;
  if (schema.type === 'boolean' && /^(false|no|off|n)$/i.test(text)) return false;
  if (schema.type === 'number' && /^-?\d+(\.\d+)?$/.test(text)) return Number(text);
  if (schema.type === 'picklist') return text.toLowerCase();
  if (text.includes('\0')) place.error('a value must not hold a NUL character');
  if (kind !== 'shell script' && /^[‘’“”„].*[‘’“”]$/.test(text)) {
    place.error('the value is in curly quotes: use straight quotes');
  }
  const isPath = kind === 'path' || (kind === 'provider' && isModulePath(text));
  if (!isPath || text === '') return text;
  if (/^(~\/|\$(?!\{?CREDENTIALS_DIRECTORY\}?\/))/.test(text)) {
    place.error('"~" and variables other than $CREDENTIALS_DIRECTORY are not expanded in paths');
  }
  return resolvePath(place.directory, text);
}

function tidyList(schema: Shape, item: Shape, raw: Raw, place: Place): unknown[] {
  if (typeof raw === 'string' && kindOf(item) === 'name' && /\S[\s,]+\S/.test(raw)) {
    place.error('several names need a list, such as [a.example.com, b.example.com]');
    return [];
  }
  const items = (Array.isArray(raw) ? raw : [raw]).map((each, index) =>
    tidy(item, each, place.at(index)),
  );
  const [program] = items;
  if (kindOf(schema) === 'argument list' && typeof program === 'string' && program.includes('/')) {
    items[0] = resolvePath(place.directory, program);
  }
  return items;
}

/** Turns what people write (`yes`, one name for a list, a relative path) into what is meant. */
function tidy(schema: Shape, raw: Raw, place: Place): unknown {
  if (raw === null) return null;
  if (schema.wrapped) return tidy(schema.wrapped, raw, place);
  if (schema.item) return tidyList(schema, schema.item, raw, place);
  if (typeof raw === 'string') return tidyText(schema, raw, place);
  const { entries, value } = schema;
  // valibot takes a list for an object, so a value of the wrong shape is handed on as a symbol.
  if (Array.isArray(raw) || !(entries ?? value)) return Symbol('wrong shape');
  const known = entries ? knownEntries(entries, raw, place) : [];
  if (value) for (const [key, each] of raw) known.push([key, value, each, place.at(key)]);
  return Object.fromEntries(known.map(([key, shape, each, at]) => [key, tidy(shape, each, at)]));
}

function explainUnknown(key: string, entries: Entries): string {
  const quoted = `"${printable(key, 80)}"`;
  const isTop = Object.hasOwn(entries, 'certs');
  if (Object.hasOwn(certSchema.entries, key)) {
    const inDefaults = isTop ? '"defaults" or ' : '';
    return `${quoted} is not allowed here: it belongs under ${inDefaults}a certificate`;
  }
  if (Object.hasOwn(configSchema.entries, key)) {
    return `${quoted} is not allowed here: it belongs at the top level of the main config`;
  }
  if (key === 'domains' && Object.hasOwn(entries, 'domain')) {
    return `unknown option ${quoted}: use "domain" for the first name, and "extraDomainNames"`;
  }
  if (/^[\w*-]+(\.[\w-]+)+$/.test(key)) {
    return `unknown option ${quoted}: a certificate belongs directly under "certs"`;
  }
  return `unknown option ${quoted}: the nearest is "${nearest(key, Object.keys(entries))}"`;
}

type Entry = [key: string, schema: Shape, raw: Raw, place: Place];

/** The entries that the schema knows, under their present names. The others are reported. */
export function knownEntries(entries: Entries, map: RawMap, place: Place): Entry[] {
  const known: Entry[] = [];
  for (const [written, raw] of map) {
    const key = ALIASES.get(written) ?? written;
    const at = place.at(written);
    const schema = Object.hasOwn(entries, key) ? entries[key] : undefined;
    if (schema && key !== written && map.has(key)) {
      if (raw !== null && raw !== map.get(key)) at.error(`${written} is ${key}: give only one`);
    } else if (schema) known.push([key, schema, raw, at]);
    else if (IGNORED.has(key)) at.note(`${key} has no effect: ${IGNORED.get(key) ?? ''}`);
    else if (!REFUSED.has(key)) at.error(explainUnknown(key, entries));
    else if (raw !== null && !(Array.isArray(raw) && raw.length === 0)) {
      at.error(`${key} is not supported: ${REFUSED.get(key) ?? ''}`);
    }
  }
  return known;
}

function mappingAdvice(raw: Raw): string {
  if (Array.isArray(raw)) return ', with no "-" before them';
  return typeof raw === 'string' && /^\w+:\S/.test(raw) ? ', with a space after the colon' : '';
}

export function asMapping(raw: Raw | undefined, what: string, place: Place): RawMap {
  if (raw instanceof Map) return raw;
  if (raw !== null && raw !== undefined) {
    place.error(`${what} must be a mapping of "key: value" lines${mappingAdvice(raw)}`);
  }
  return new Map();
}

/** Checks each option by itself, so that one mistake does not hide the next. */
export function readOptions<S extends v.GenericSchema & { entries: Entries }>(
  schema: S,
  map: RawMap,
  place: Place,
): Options<v.InferOutput<S>> {
  const values: Record<string, unknown> = {};
  const invalid: string[] = [];
  for (const [key, shape, raw, at] of knownEntries(schema.entries, map, place)) {
    const result = v.safeParse(shape, tidy(shape, raw, at), { abortPipeEarly: true });
    if (result.success) values[key] = result.output;
    else invalid.push(key);
    for (const issue of result.issues ?? []) {
      const path = (issue.path ?? []).map((step) => step.key as string | number);
      const label = [key, ...path.filter((step) => typeof step === 'string')].join('.');
      path.reduce((inner, step) => inner.at(step), at).error(`${label}: ${issue.message}`);
    }
  }
  return { values, invalid, place };
}
