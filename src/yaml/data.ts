// What both readers make of YAML: text, lists and mappings, with aliases and `<<` resolved.
import { printable, UsageError } from '../system/errors.js';
import { ConfigError, type LineFinder, type Problem } from './problems.js';

/** Scalars stay text until the schema says what they are: `0640` and `no` depend on it. */
export type Raw = string | null | Raw[] | RawMap;
export type RawMap = Map<string, Raw>;

export const MAX_DEPTH = 32;
const MAX_ENTRIES = 100_000;
const MAX_COLLECTIONS = 1_000_000;
/** Aliases may add as many values as the largest config could have held without them. */
const MAX_ALIASED_VALUES = 4_000_000;
export const QUOTE_WILDCARD =
  'a value that starts with "*" must be in quotes, as in "*.example.com"';

export interface YamlText {
  file: string;
  text: string;
}

/** One pass over a text. */
export interface Walk extends YamlText {
  errors: { offset: number; message: string }[];
  anchors: Map<string, { value: Raw; weight: number }>;
  /** How many values have been read, and how many of them through aliases. */
  weight: number;
  aliased: number;
  collections: number;
  /** Where the root starts. */
  start: number;
  /** Where each key and item starts. Kept only on a second pass, once a line is asked for. */
  offsets?: Map<Raw, Map<string | number, number>>;
}

export function startWalk({ file, text }: YamlText): Walk {
  const counts = { weight: 0, aliased: 0, collections: 0, start: 0 };
  return { file, text, errors: [], anchors: new Map(), offsets: undefined, ...counts };
}

/** From an offset in the text to its line. */
export function lineIndex(text: string): (offset: number) => number {
  const starts = [0];
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) starts.push(at + 1);
  return (offset) => {
    let [low, high] = [1, starts.length];
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      if ((starts[middle - 1] ?? 0) <= offset) low = middle;
      else high = middle - 1;
    }
    return low;
  };
}

export function problemsOf({
  file,
  text,
  errors,
}: Pick<Walk, 'file' | 'text' | 'errors'>): Problem[] {
  const lineAt = lineIndex(errors.length > 0 ? text : '');
  return errors.map(({ offset, message }) => ({ file, line: lineAt(offset), message }));
}

export function complain(walk: Walk, offset: number, message: string): void {
  if (walk.errors.push({ offset, message }) > MAX_ENTRIES) throw new ConfigError(problemsOf(walk));
}

export function giveUp(walk: Walk, offset: number, message: string): never {
  complain(walk, offset, message);
  throw new ConfigError(problemsOf(walk));
}

/**
 * Nothing in a config has more entries than `certs` may, so the readers call this as they go,
 * before they know what the entries are for and before they have held them all in memory.
 */
export function checkEntries(count: number, kind: 'mapping' | 'list'): void {
  if (count <= MAX_ENTRIES) return;
  if (kind === 'list') {
    throw new UsageError('too-large', 'the config has a list of more than 100,000 items', {
      hint: 'No option takes that many. A certificate is limited to 1,000 names.',
    });
  }
  throw new UsageError('too-large', 'the config has more than 100,000 certificates', {
    hint: 'Split it between several configs, each with its own stateDir.',
  });
}

/** Counts a value that has been read whole. */
export function counted<T extends Raw>(walk: Walk, value: T): T {
  // Long text costs more to check each time that an alias repeats it.
  walk.weight += typeof value === 'string' ? 1 + (value.length >> 6) : 1;
  if (value && typeof value === 'object' && ++walk.collections > MAX_COLLECTIONS) {
    throw new UsageError('too-large', 'the config has more than 1,000,000 lists and mappings', {
      hint: 'Move the options that certificates share to "defaults".',
    });
  }
  return value;
}

export function anchored(walk: Walk, name: string, read: () => Raw): Raw {
  const before = walk.weight;
  const value = read();
  walk.anchors.set(name, { value, weight: walk.weight - before });
  return value;
}

export function readAlias(walk: Walk, offset: number, name: string): Raw {
  const anchor = walk.anchors.get(name);
  if (!anchor) {
    if (!name.startsWith('.')) giveUp(walk, offset, `no anchor "&${name}" ends before this line`);
    complain(walk, offset, QUOTE_WILDCARD);
    return `*${name}`;
  }
  walk.weight += anchor.weight;
  walk.aliased += anchor.weight;
  if (walk.aliased > MAX_ALIASED_VALUES) {
    giveUp(walk, offset, 'aliases expand to more than 4,000,000 values');
  }
  return anchor.value;
}

function noteOffset({ offsets }: Walk, holder: Raw, step: string | number, offset: number): void {
  offsets?.set(
    holder,
    (offsets.get(holder) ?? new Map<string | number, number>()).set(step, offset),
  );
}

export function addItem(walk: Walk, list: Raw[], offset: number, value: Raw): void {
  noteOffset(walk, list, list.length, offset);
  checkEntries(list.push(value), 'list');
}

export function closeList(walk: Walk, list: Raw[]): Raw[] {
  // A list that has grown keeps room for sixteen more items, and a copy does not.
  return counted(walk, walk.offsets ? list : list.slice());
}

/** A mapping that is still being read. */
export interface OpenMap {
  own: RawMap;
  merged: RawMap[];
}

export const openMap = (): OpenMap => ({ own: new Map(), merged: [] });

export function addEntry(walk: Walk, map: OpenMap, offset: number, key: Raw, value: Raw): void {
  if (typeof key !== 'string') complain(walk, offset, 'a key must be text');
  else if (key === '<<') {
    for (const source of Array.isArray(value) ? value : [value]) {
      if (source instanceof Map) map.merged.push(source);
      else complain(walk, offset, '"<<" needs a mapping');
    }
  } else if (map.own.has(key.trim())) {
    complain(walk, offset, `"${printable(key, 80)}" is given twice`);
  } else {
    noteOffset(walk, map.own, key.trim(), offset);
    checkEntries(map.own.set(key.trim(), value).size, 'mapping');
  }
}

export function closeMap(walk: Walk, { own, merged }: OpenMap): RawMap {
  for (const source of merged) {
    for (const [key, value] of source) if (!own.has(key)) own.set(key, value);
  }
  return counted(walk, own);
}

export interface YamlData {
  root: Raw;
  /** Mistakes that did not stop the reading. */
  problems: Problem[];
  lineOf: LineFinder;
}

/** Has `read` walk the text now, and once more if a line is ever asked for. */
export function dataOf(source: YamlText, read: (walk: Walk) => Raw): YamlData {
  const locate = (): LineFinder => {
    const walk = startWalk(source);
    const offsets: Walk['offsets'] = new Map();
    walk.offsets = offsets;
    const [root, lineAt] = [read(walk), lineIndex(source.text)];
    return (path) => {
      let [node, offset] = [root, walk.start];
      for (const step of path) {
        offset = offsets.get(node)?.get(step) ?? offset;
        if (typeof step === 'string') node = node instanceof Map ? (node.get(step) ?? null) : null;
        // Otherwise it is a single value that stands for a list of one.
        else if (Array.isArray(node)) node = node[step] ?? null;
      }
      return lineAt(offset);
    };
  };
  let finder: LineFinder | undefined;
  const walk = startWalk(source);
  const root = read(walk);
  return { root, problems: problemsOf(walk), lineOf: (path) => (finder ??= locate())(path) };
}
