// Reads the public names of a build from that build itself.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { certkeep } from '../support/cli.js';

export const matches = (text, pattern) => [...text.matchAll(pattern)].map(([, found]) => found);

export const read = ({ root }, path) => readFileSync(join(root, path), 'utf8');

export function filesIn({ root }, directory, pattern) {
  return readdirSync(join(root, directory), { recursive: true })
    .filter((name) => pattern.test(name))
    .map((name) => join(directory, name));
}

function textOf(build, directories, pattern) {
  const paths = directories.flatMap((directory) => filesIn(build, directory, pattern));
  return paths.map((path) => read(build, path)).join('\n');
}

export const sourceOf = (build) => textOf(build, ['src', 'providers'], /\.ts$/);
export const manualOf = (build) => textOf(build, ['docs'], /\.md$/);

export async function outputOf({ command }, ...args) {
  const { status, stdout, stderr } = await certkeep(args, { command });
  if (status !== 0) throw new Error(`certkeep ${args.join(' ')} failed: ${stderr}`);
  return stdout;
}

export async function commandsOf(build) {
  const [, list] = (await outputOf(build, '--help')).split(/^Commands:$/m);
  return matches(list, /^ {2}([a-z][\w-]*)/gm).filter((name) => name !== 'help');
}

/** Each spelling of each flag, as `issue --force` or `wait --timeout VALUE`. */
export async function flagsOf(build, command) {
  const help = await outputOf(build, command, '--help');
  return [...help.matchAll(/^ {2}(-[\w-]+(?:, -[\w-]+)*)( [<[])?/gm)].flatMap(([, flags, value]) =>
    flags.split(', ').map((flag) => `${command} ${flag}${value ? ' VALUE' : ''}`),
  );
}

/** Each option of a JSON Schema, with each type and value that it takes, and its default. */
export function optionsOf(schema, root = schema, path = '') {
  if (typeof schema !== 'object') return [];
  const within = (inner, step = '') => optionsOf(inner, root, path + step);
  const target = schema.$ref
    ?.split('/')
    .slice(1)
    .reduce((node, key) => node[key], root);
  const values = schema.enum ?? ('const' in schema ? [schema.const] : []);
  return [
    ...[schema.type ?? []].flat().map((type) => `${path}: ${type}`),
    ...values.map((value) => `${path} = ${JSON.stringify(value)}`),
    ...('default' in schema ? [`${path} defaults to ${JSON.stringify(schema.default)}`] : []),
    ...[target, schema.anyOf, schema.oneOf, schema.allOf].flat().flatMap((each) => within(each)),
    ...Object.entries(schema.properties ?? {}).flatMap(([key, each]) => within(each, `.${key}`)),
    ...within(schema.additionalProperties, '.*'),
    ...within(schema.items, '[]'),
  ];
}

/** The path of each field in a JSON value, and its type unless it is null. */
export function fieldsOf(value, path) {
  if (value === null) return [path];
  if (Array.isArray(value)) return [path, ...value.flatMap((each) => fieldsOf(each, `${path}[]`))];
  if (typeof value !== 'object') return [path, `${path}: ${typeof value}`];
  const inner = Object.entries(value).flatMap(([key, each]) => fieldsOf(each, `${path}.${key}`));
  return [path, ...inner];
}

/** Each metric of a scrape, with its type and the names of its labels. */
export function metricsOf(text) {
  const series = [...text.matchAll(/^(\w+)(\{.*\})? /gm)].map(
    ([, name, labels = '']) => `${name}{${matches(labels, /(\w+)="/g).sort()}}`,
  );
  return [...matches(text, /^# TYPE (.*)/gm), ...series];
}

/** What `today` lacks. `atLeast` shows that the reading of the release found something. */
export function lost(released, today, atLeast = 1) {
  const [before, now] = [new Set(released), new Set(today)];
  if (before.size < atLeast) throw new Error(`the release shows only: ${[...before].join(', ')}`);
  return [...before].filter((name) => !now.has(name));
}
