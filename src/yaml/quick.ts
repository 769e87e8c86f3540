import type { Raw, RawMap } from './full.js';
import { checkEntries, MAX_CERTS, type LineFinder } from './problems.js';

/** A list's dash, a key with or without a value on its line, a list's scalar, or a refusal. */
type Token = { indent: number; line: number } & (
  | { type: 'dash' | 'unreadable' }
  | { type: 'key'; key: string; value: Raw | undefined }
  | { type: 'scalar'; value: Raw }
);

/** The line of each key and item, by the mapping or list that holds it. */
type Lines = Map<Raw, Map<string | number, number>>;

interface Cursor {
  token: Token | undefined;
  rest: Iterator<Token, undefined>;
  lines?: Lines;
}

const LINE = /^( {0,24})(- {1,4})?(?:(\w[\w.@+-]{0,200}|"[\w.*-]{1,200}"):(?: +|$))?(.*)$/;
const QUOTED = /^(?:'([^']*)'|"([^"\\]*)")(?: +#.*| *)$/;
const FLOW_LIST = /^\[([^\]#]*)\](?: +#.*| *)$/;
const EMPTY_MAP = /^\{\}(?: +#.*| *)$/;
const FLOW_ITEM = /^(?:[\w/][\w./@+:*-]*(?<!:)|'[^']*'|"[^"\\]*")$/;
const NULL = /^(?:null|Null|NULL)$/;

function readValue(text: string): Raw | undefined {
  if (/^(?:[\w/$.]|:\d)/.test(text)) {
    const comment = text.indexOf(' #');
    const plain = (comment < 0 ? text : text.slice(0, comment)).trimEnd();
    if (plain.includes(': ') || plain.endsWith(':')) return undefined;
    return NULL.test(plain) ? null : plain;
  }
  const quoted = QUOTED.exec(text);
  if (quoted) return quoted[1] ?? quoted[2];
  if (EMPTY_MAP.test(text)) return new Map();
  const inner = FLOW_LIST.exec(text)?.[1]?.trim();
  if (inner === undefined) return undefined;
  const items = inner === '' ? [] : inner.split(',', MAX_CERTS + 1).map((item) => item.trim());
  if (!items.every((item) => FLOW_ITEM.test(item))) return undefined;
  checkEntries(items.length, 'list');
  return items.map((item) => readValue(item) ?? null);
}

function* tokenize(text: string): Generator<Token, undefined> {
  for (let start = 0, line = 1; start < text.length; line++) {
    const end = text.indexOf('\n', start);
    const source = text.slice(start, end < 0 ? undefined : end);
    start += source.length + 1;
    if (/^ *(?:#|$)/.test(source)) continue;
    const match = /[^ -~]/.test(source) ? null : LINE.exec(source);
    const [, spaces = '', dash = '', key, rest = ''] = match ?? [];
    const indent = spaces.length + dash.length;
    const isBare = rest === '' || rest.startsWith('#');
    const value = isBare ? undefined : readValue(rest);
    if (dash) yield { type: 'dash', indent: spaces.length, line };
    if (key && !NULL.test(key) && (isBare || value !== undefined)) {
      yield { type: 'key', indent, line, key: key.replaceAll('"', ''), value };
    } else if (dash && !key && value !== undefined) yield { type: 'scalar', indent, line, value };
    else yield { type: 'unreadable', indent: -1, line };
  }
}

function advance(cursor: Cursor): Token | undefined {
  return (cursor.token = cursor.rest.next().value);
}

/** Takes tokens for as long as they fit. Whatever does not fit stays, at every level. */
function readBlock(cursor: Cursor): Raw {
  const first = cursor.token;
  if (!first || first.type === 'unreadable') return null;
  if (first.type === 'scalar') {
    advance(cursor);
    return first.value;
  }
  const block: Raw[] | RawMap = first.type === 'dash' ? [] : new Map<string, Raw>();
  const lines = cursor.lines?.set(block, new Map()).get(block);
  for (let token = cursor.token; token?.indent === first.indent; token = cursor.token) {
    if (Array.isArray(block) && token.type === 'dash') {
      lines?.set(block.length, token.line);
      advance(cursor);
      checkEntries(block.push(readBlock(cursor)), 'list');
    } else if (block instanceof Map && token.type === 'key' && !block.has(token.key)) {
      lines?.set(token.key, token.line);
      const next = advance(cursor);
      // A key's list may stand at the key's own indentation.
      const opensBlock = next && next.indent + Number(next.type === 'dash') > token.indent;
      const value = token.value === undefined && opensBlock ? readBlock(cursor) : token.value;
      checkEntries(block.set(token.key, value ?? null).size, 'mapping');
    } else break;
  }
  return block;
}

function read(text: string, lines?: Lines) {
  const cursor: Cursor = { token: undefined, rest: tokenize(text), lines };
  const firstLine = advance(cursor)?.line ?? 1;
  const root = readBlock(cursor);
  return { root: !cursor.token && root instanceof Map ? root : undefined, firstLine };
}

/**
 * Reads the plain block style that most configs keep to, in a fraction of the full parser's time and
 * memory. Anything else, mistakes included, gives undefined and is left to that parser.
 */
export function readPlainYaml(text: string): RawMap | undefined {
  return read(text).root;
}

/** For a text that `readPlainYaml` took. It reads the text again, once a line is asked for. */
export function plainLineFinder(text: string): LineFinder {
  const lines: Lines = new Map();
  let whole: ReturnType<typeof read> | undefined;
  return (path) => {
    whole ??= read(text, lines);
    let node: Raw = whole.root ?? null;
    let line = whole.firstLine;
    for (const step of path) {
      line = lines.get(node)?.get(step) ?? line;
      if (typeof step === 'string') node = node instanceof Map ? (node.get(step) ?? null) : null;
      // Otherwise it is a single value that stands for a list of one.
      else if (Array.isArray(node)) node = node[step] ?? null;
    }
    return line;
  };
}
