// The YAML that people and programs ordinarily write, in a fraction of the full parser's time and
// memory. It judges nothing: an entry that it is not sure of goes to the full parser, by itself.
import {
  addEntry,
  addItem,
  anchored,
  closeList,
  closeMap,
  counted,
  giveUp,
  MAX_DEPTH,
} from './data.js';
import { openMap, readAlias, type OpenMap, type Raw, type Walk } from './data.js';

/** Reads `part`, which stands at `base`, into the mapping, and says whether it could. */
export type PartReader = (walk: Walk, part: string, base: number, map: OpenMap) => boolean;

/** The text at `offset` is wrong, or in a form that only the full parser reads. */
export class Unusual extends Error {
  constructor(readonly offset: number) {
    super('unusual YAML');
  }
}

interface Cursor {
  walk: Walk;
  text: string;
  at: number;
  /** The column of the key or dash that is next; -1 at the document's end. */
  column: number;
  readPart: PartReader | undefined;
}

export const MAX_PART_LENGTH = 256 * 1024;

const sticky = (source: string): RegExp => new RegExp(source, 'y');
const FIRST = String.raw`(?:[\w/$\xC0-\u167F\u3040-\uD7FF]|\.(?!\.\.)|--?\w|:\d|~)`;
/** In place of `*` after a group, each turn of which takes room on the stack. */
const MANY = '{0,50000}';
const QUOTED = String.raw`"[^"\\\n]*(?:\\[^\n][^"\\\n]*)${MANY}"|'[^'\n]*(?:''[^'\n]*)${MANY}'`;
const plain = (stop: string): string =>
  `${FIRST}[^${stop}:]*(?:(?::(?=[^${stop}])| +(?=[^${stop}#:]))[^${stop}:]*)${MANY}`;
const IN_BLOCK = `${plain('\\s')}|${QUOTED}`;
const IN_FLOW = `${plain('\\s,[\\]{}')}|${QUOTED}`;

const [BLOCK_SCALAR, FLOW_SCALAR] = [sticky(IN_BLOCK), sticky(IN_FLOW)];
const BLOCK_KEY = sticky(`(?:${IN_BLOCK}|<<)(?= *:(?:[ \\n]|$))`);
const FLOW_KEY = sticky(`(?:${IN_FLOW}|<<)(?= *:[ \\n])|(?:${QUOTED})(?=:)`);
const COLON = / *: */y;
const DASH = /-(?: +|(?=\n|$))/y;
const ANCHOR = /&[\w.-]+(?: +|(?=\n))/y;
const ALIAS = /\*[\w.-]+(?=[ \n,\]}]|$)/y;
const LINE_END = /[ \t]*(?:(?<![^ \t\n])#[^\n]*)?(?:\n|$)/y;
const TEXT_HEADER = /[|>]-?(?: +#[^\n]*| *)\n(?= )/y;
const [SPACES, REST_OF_LINE] = [/ */y, /[^\n]*\n?/y];
const DOCUMENT_START = /(?:%YAML 1\.2\n)?---(?=\s)/y;
const DOCUMENT_END = /\.\.\.(?=\s|$)/y;
const NULL = /^(?:null|Null|NULL|~)$/;

function skip(cursor: Cursor, pattern: RegExp): boolean {
  pattern.lastIndex = cursor.at;
  if (!pattern.test(cursor.text)) return false;
  cursor.at = pattern.lastIndex;
  return true;
}

function take(cursor: Cursor, pattern: RegExp): string | undefined {
  const { at } = cursor;
  return skip(cursor, pattern) ? cursor.text.slice(at, cursor.at) : undefined;
}

function sees({ text, at }: Cursor, pattern: RegExp): boolean {
  pattern.lastIndex = at;
  return pattern.test(text);
}

function unusual(cursor: Cursor): never {
  throw new Unusual(cursor.at);
}

/** From the start of a line, goes past blank lines, comments and indentation. */
function toContent(cursor: Cursor): void {
  while (cursor.at < cursor.text.length && skip(cursor, LINE_END));
  const start = cursor.at;
  skip(cursor, SPACES);
  const hasEnded =
    cursor.at === start && (start === cursor.text.length || sees(cursor, DOCUMENT_END));
  cursor.column = hasEnded ? -1 : cursor.at - start;
}

/** Goes to the next content, if this line has no more. */
function nextLine(cursor: Cursor): boolean {
  if (!skip(cursor, LINE_END)) return false;
  toContent(cursor);
  return true;
}

function readScalar(cursor: Cursor, pattern: RegExp): string | null {
  const written = take(cursor, pattern) ?? unusual(cursor);
  let value: string | null = written;
  if (written.startsWith("'")) value = written.slice(1, -1).replaceAll("''", "'");
  else if (written.startsWith('"')) {
    try {
      // JSON's escapes mean the same in YAML.
      value = JSON.parse(written) as string;
    } catch {
      unusual(cursor);
    }
  } else if (written.length <= 4 && NULL.test(written)) value = null;
  return counted(cursor.walk, value);
}

function readKey(cursor: Cursor, pattern: RegExp): string {
  const { at } = cursor;
  const key = readScalar(cursor, pattern);
  skip(cursor, COLON);
  // YAML limits a key to 1,024 characters.
  return key === null || cursor.at - at > 1000 ? unusual(cursor) : key;
}

function readAnchored(cursor: Cursor, read: () => Raw): Raw {
  const name = (take(cursor, ANCHOR) ?? unusual(cursor)).slice(1).trim();
  // An entry may have to be read again, and must then find the anchors that it found first.
  if (cursor.walk.anchors.has(name)) unusual(cursor);
  return anchored(cursor.walk, name, () => {
    const ahead = { ...cursor };
    nextLine(ahead);
    // These would be the same node's, unless they start the next entry of a list.
    return sees(ahead, /[&*\t]/y) ? unusual(cursor) : read();
  });
}

function skipInFlow(cursor: Cursor, parent: number): void {
  if (nextLine(cursor)) {
    const closes = cursor.column === parent && sees(cursor, /[\]}] *(?:#|\n|$)/y);
    if (cursor.column <= parent && !closes) unusual(cursor);
  }
  skip(cursor, /[ \t]*/y);
}

function readFlow(cursor: Cursor, parent: number, depth: number): Raw {
  const { walk, text } = cursor;
  if (depth > MAX_DEPTH) giveUp(walk, cursor.at, 'values are nested too deeply');
  const map = text[cursor.at++] === '{' ? openMap() : undefined;
  const list: Raw[] = [];
  const closer = map ? '}' : ']';
  for (skipInFlow(cursor, parent); text[cursor.at] !== closer; skipInFlow(cursor, parent)) {
    const { at } = cursor;
    const key = map ? readKey(cursor, FLOW_KEY) : null;
    skipInFlow(cursor, parent);
    const value = readInline(cursor, FLOW_SCALAR, parent, depth);
    if (map) addEntry(walk, map, at, key, value);
    else addItem(walk, list, at, value);
    skipInFlow(cursor, parent);
    if (text[cursor.at] === closer) break;
    if (text[cursor.at++] !== ',') unusual(cursor);
  }
  cursor.at++;
  return map ? closeMap(walk, map) : closeList(walk, list);
}

/** A scalar, an alias, or a collection in brackets. `parent` is the column of what holds it. */
function readInline(cursor: Cursor, scalar: RegExp, parent: number, depth: number): Raw {
  const { at } = cursor;
  const first = cursor.text[at];
  if (first === '[' || first === '{') return readFlow(cursor, parent, depth + 1);
  if (first === '&') return readAnchored(cursor, () => readInline(cursor, scalar, parent, depth));
  if (first !== '*') return readScalar(cursor, scalar);
  const name = take(cursor, ALIAS)?.slice(1) ?? '';
  return cursor.walk.anchors.has(name) ? readAlias(cursor.walk, at, name) : unusual(cursor);
}

/** The lines under `|` or `>`. */
function readText(cursor: Cursor, header: string, parent: number): string {
  const { text } = cursor;
  const margin = take({ ...cursor }, SPACES) ?? '';
  const start = cursor.at;
  while (text.startsWith(margin, cursor.at) || text[cursor.at] === '\n') skip(cursor, REST_OF_LINE);
  const body = text.slice(start, cursor.at).replace(/(?<!\n)\n+$/, '');
  // White space has rules of its own at either end of a line, and so has folding around it.
  const isOdd = /^ *[^\S\n ]|^ +$/m.test(body) || sees(cursor, /[ \t]*(?:\n|\t)|[ \t]+$/y);
  if (margin.length <= parent || isOdd || text[cursor.at - 1] !== '\n') unusual(cursor);
  let value = body.slice(margin.length).replaceAll(`\n${margin}`, '\n');
  if (header.startsWith('>')) {
    value = /\n[ \n]/.test(value) ? unusual(cursor) : value.replaceAll('\n', ' ');
  }
  toContent(cursor);
  return counted(cursor.walk, header[1] === '-' ? value : `${value}\n`);
}

/** What follows a key's colon or a dash, at column `parent`, up to the next key or dash. */
function readValue(cursor: Cursor, parent: number, depth: number, isItem: boolean): Raw {
  if (cursor.text[cursor.at] === '&') {
    return readAnchored(cursor, () => readValue(cursor, parent, depth, isItem));
  }
  if (nextLine(cursor)) {
    // A key's list may stand at the key's own indentation.
    const isInside = cursor.column + Number(!isItem && sees(cursor, DASH)) > parent;
    return isInside ? readBlock(cursor, parent, depth + 1) : counted(cursor.walk, null);
  }
  const header = take(cursor, TEXT_HEADER);
  return header ? readText(cursor, header, parent) : readLine(cursor, parent, depth);
}

function readLine(cursor: Cursor, parent: number, depth: number): Raw {
  const value = readInline(cursor, BLOCK_SCALAR, parent, depth);
  return nextLine(cursor) ? value : unusual(cursor);
}

function readList(cursor: Cursor, depth: number): Raw {
  const { column, walk } = cursor;
  const list: Raw[] = [];
  for (let { at } = cursor; cursor.column === column && skip(cursor, DASH); { at } = cursor) {
    const opensBlock = sees(cursor, BLOCK_KEY) || sees(cursor, DASH);
    if (opensBlock) cursor.column += cursor.at - at;
    const item = opensBlock
      ? readBlock(cursor, column, depth + 1)
      : readValue(cursor, column, depth, true);
    addItem(walk, list, at, item);
  }
  return closeList(walk, list);
}

/** Hands the entry that starts at `at` to the full parser, and goes past it. */
function passOn(cursor: Cursor, at: number, column: number, map: OpenMap): boolean {
  cursor.at = at;
  // By itself, a second document or a stray value would pass for entries.
  if (sees(cursor, /---|%|:\s/y)) return false;
  do {
    skip(cursor, REST_OF_LINE);
    toContent(cursor);
    if (cursor.at - at > MAX_PART_LENGTH) return false;
  } while (cursor.column > column || (cursor.column === column && sees(cursor, /[-:]\s|[\]}]/y)));
  const part = ' '.repeat(column) + cursor.text.slice(at, cursor.at - Math.max(cursor.column, 0));
  return cursor.readPart?.(cursor.walk, part, at - column, map) ?? false;
}

function readMap(cursor: Cursor, depth: number): Raw {
  const { column, walk } = cursor;
  const map = openMap();
  while (cursor.column === column) {
    const { at } = cursor;
    const { weight, aliased } = walk;
    const errors = walk.errors.length;
    try {
      const key = readKey(cursor, BLOCK_KEY);
      const value = readValue(cursor, column, depth, false);
      if (cursor.column > column) unusual(cursor);
      addEntry(walk, map, at, key, value);
    } catch (error) {
      if (!(error instanceof Unusual)) throw error;
      Object.assign(walk, { weight, aliased }).errors.length = errors;
      if (!passOn(cursor, at, column, map)) throw error;
    }
  }
  return closeMap(walk, map);
}

function readBlock(cursor: Cursor, parent: number, depth: number): Raw {
  if (depth > MAX_DEPTH) giveUp(cursor.walk, cursor.at, 'values are nested too deeply');
  if (sees(cursor, DASH)) return readList(cursor, depth);
  const isValue = !sees(cursor, BLOCK_KEY) && (sees(cursor, /[[{]/y) || sees(cursor, BLOCK_SCALAR));
  return isValue ? readLine(cursor, parent, depth) : readMap(cursor, depth);
}

/** Throws `Unusual` unless it, with `readPart`, can read the whole text. */
export function readQuickly(walk: Walk, readPart?: PartReader): Raw {
  const cursor: Cursor = { walk, text: walk.text, at: 0, column: 0, readPart };
  toContent(cursor);
  if (cursor.column === 0 && skip(cursor, DOCUMENT_START) && !nextLine(cursor)) unusual(cursor);
  walk.start = cursor.at;
  const root = cursor.column < 0 ? null : readBlock(cursor, -1, 1);
  if (cursor.column < 0 && skip(cursor, DOCUMENT_END)) nextLine(cursor);
  return cursor.at === walk.text.length && root instanceof Map ? root : unusual(cursor);
}
