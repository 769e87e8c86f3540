import { toJsonSchema, type JsonSchema } from '@valibot/to-json-schema';
import * as v from 'valibot';
import { ALIASES, IGNORED } from './options.js';
import { certSchema, configSchema, DEFAULTS, defaultsSchema, perDomainSchema } from './schema.js';

const NUMBER_OR_TEXT = new Set<unknown>(['mode', 'name or id', 'address']);

const kindOf = (option: v.GenericSchema & { wrapped?: v.GenericSchema }): unknown =>
  (v.getMetadata(option.wrapped ?? option) as { kind?: unknown }).kind;

/** Editors should accept what the loader accepts, which is more than the schema's own types. */
function widen(source: v.GenericSchema, schema: JsonSchema): JsonSchema {
  const plain = { ...schema };
  if (source.type === 'nullish' && NUMBER_OR_TEXT.has(kindOf(source))) {
    return { ...plain, anyOf: [...(plain.anyOf ?? []), { type: 'integer' }] };
  }
  if (source.type === 'boolean') return { anyOf: [plain, { enum: ['yes', 'no', 'on', 'off'] }] };
  if (source.type === 'array') {
    return { anyOf: [plain, plain.items as JsonSchema] };
  }
  const { properties } = plain;
  if (!properties) return plain;
  for (const [key, value] of Object.entries(DEFAULTS)) {
    if (typeof properties[key] === 'object') properties[key].default = value;
  }
  for (const [alias, key] of ALIASES) {
    const target = properties[key];
    if (typeof target === 'object') properties[alias] = { ...target, description: `As ${key}.` };
  }
  for (const [key, reason] of 'postRun' in properties ? IGNORED : []) {
    properties[key] = { description: `Has no effect: ${reason}.` };
  }
  return 'certs' in properties
    ? { ...plain, patternProperties: { '^(x-|\\$schema$)': {} } }
    : plain;
}

export function configJsonSchema(): JsonSchema {
  const schema = toJsonSchema(configSchema, {
    typeMode: 'input',
    // Checks that are code, such as a cron expression's, are left to `certkeep check`.
    ignoreActions: ['check', 'metadata'],
    definitions: { certificate: certSchema, defaults: defaultsSchema, perDomain: perDomainSchema },
    overrideSchema: ({ valibotSchema, jsonSchema }) =>
      jsonSchema.$ref ? undefined : widen(valibotSchema, jsonSchema),
  });
  return { title: 'certkeep config', ...schema };
}
