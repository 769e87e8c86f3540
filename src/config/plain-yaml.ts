import type { Raw, RawMap } from './yaml.js';

/** A list's dash, a key with or without a value on its line, or a list's scalar. */
type Token =
  | { type: 'dash'; indent: number }
  | { type: 'key'; indent: number; key: string; value: Raw | undefined }
  | { type: 'scalar'; indent: number; value: Raw };

const LINE = /^( {0,24})(- {1,4})?(?:(\w[\w.@+-]{0,200}|"[\w.*-]{1,200}"):(?: +|$))?(.*)$/;
const QUOTED = /^(?:'([^']*)'|"([^"\\]*)")(?: +#.*| *)$/;
const FLOW_LIST = /^\[([^\]#]*)\](?: +#.*| *)$/;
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
  const inner = FLOW_LIST.exec(text)?.[1]?.trim();
  if (inner === undefined) return undefined;
  const items = inner === '' ? [] : inner.split(',').map((item) => item.trim());
  if (!items.every((item) => FLOW_ITEM.test(item))) return undefined;
  return items.map((item) => readValue(item) ?? null);
}

/** The tokens, last first. */
function tokenize(text: string): Token[] | undefined {
  const tokens: Token[] = [];
  for (const line of text.split('\n')) {
    if (/^ *(?:#|$)/.test(line)) continue;
    if (/[^ -~]/.test(line)) return undefined;
    const [, spaces = '', dash = '', key, rest = ''] = LINE.exec(line) ?? [];
    const indent = spaces.length + dash.length;
    const isBare = rest === '' || rest.startsWith('#');
    const value = isBare ? undefined : readValue(rest);
    if (!isBare && value === undefined) return undefined;
    if (dash) tokens.push({ type: 'dash', indent: spaces.length });
    if (key && !NULL.test(key)) {
      tokens.push({ type: 'key', indent, key: key.replaceAll('"', ''), value });
    } else if (dash && !key && value !== undefined) tokens.push({ type: 'scalar', indent, value });
    else return undefined;
  }
  return tokens.reverse();
}

/** Takes tokens for as long as they fit. Whatever does not fit stays, at every level. */
function readBlock(tokens: Token[]): Raw {
  const first = tokens.at(-1);
  if (first?.type === 'scalar') {
    tokens.pop();
    return first.value;
  }
  const list: Raw[] = [];
  const map: RawMap = new Map();
  for (let token = tokens.at(-1); first && token?.indent === first.indent; token = tokens.at(-1)) {
    if (token.type !== first.type || (token.type === 'key' && map.has(token.key))) break;
    tokens.pop();
    const next = tokens.at(-1);
    // A key's list may stand at the key's own indentation.
    const opensBlock = next && next.indent + Number(next.type === 'dash') > token.indent;
    if (token.type !== 'key') list.push(readBlock(tokens));
    else if (token.value !== undefined) map.set(token.key, token.value);
    else map.set(token.key, opensBlock ? readBlock(tokens) : null);
  }
  return first?.type === 'dash' ? list : map;
}

/**
 * Reads the plain block style that most configs keep to, in a fraction of the full parser's time and
 * memory. Anything else, mistakes included, gives undefined and is left to that parser.
 */
export function readPlainYaml(text: string): RawMap | undefined {
  const tokens = tokenize(text);
  if (!tokens?.length) return undefined;
  const root = readBlock(tokens);
  return tokens.length === 0 && root instanceof Map ? root : undefined;
}
