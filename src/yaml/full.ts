import {
  Composer,
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  Lexer,
  LineCounter,
  Parser,
  type Alias,
  type CST,
  type Document,
  type Pair,
  type YAMLError,
  type YAMLMap,
} from 'yaml';
import { printable } from '../system/errors.js';
import { ConfigError, type Findings, type LineFinder, type Problem } from './problems.js';
import { checkSize } from './size.js';

/** Scalars stay text until the schema says what they are: `0640` and `no` depend on it. */
export type Raw = string | null | Raw[] | RawMap;
export type RawMap = Map<string, Raw>;

export interface YamlFile {
  file: string;
  document: Document;
  lineAt(offset: number): number;
}

type Refuse = (offset: number, message: string) => never;

/** Aliases may add as many values as the largest config could have held without them. */
const MAX_ALIASED_VALUES = 4_000_000;
const MAX_DEPTH = 32;
const QUOTE_WILDCARD = 'a value that starts with "*" must be in quotes, as in "*.example.com"';

function explainSyntax(error: YAMLError, line: string): string {
  if (error.code === 'TAB_AS_INDENT' || /^ *\t/.test(line)) return 'indent with spaces, not tabs';
  if (/(^|[:,[-])\s{0,80}\*[./\s]/.test(line.replace(/"[^"]*"|'[^']*'/g, '')))
    return QUOTE_WILDCARD;
  if (/\[[\da-f:]+\]:\d/i.test(line)) return 'an address that starts with "[" must be in quotes';
  if (error.code === 'BLOCK_AS_IMPLICIT_KEY' && /: .*:( |$)/.test(line)) {
    return 'a value that holds ": " must be in quotes';
  }
  if (/^ *(postRun|command): +[[{]/.test(line)) {
    return 'a script that starts with "[" or "{" must be in quotes';
  }
  // The parser's words after a colon are quoted from the file, which may hold secrets.
  return `not valid YAML: ${printable(error.message.split(': ')[0] ?? '', 120)}`;
}

/** Stops at deep nesting while it is still cheap, long before the stack or the heap would. */
function* tokensOf(text: string, parser: Parser, refuse: Refuse): Generator<CST.Token> {
  for (const lexeme of new Lexer().lex(text)) {
    yield* parser.next(lexeme);
    if (parser.stack.length > MAX_DEPTH) refuse(parser.offset, 'values are nested too deeply');
  }
  yield* parser.end();
}

export function parseYaml(text: string, file: string): YamlFile {
  const lineCounter = new LineCounter();
  const lineAt = (offset: number): number => lineCounter.linePos(offset).line || 1;
  const refuse: Refuse = (offset, message) => {
    throw new ConfigError([{ file, line: text.slice(0, offset).split('\n').length, message }]);
  };
  // Text copied from a web page looks indented, but YAML reads these as part of the key.
  const oddSpace = /^ *[\u00A0\u2000-\u200B\u202F\u3000]|^ *[\w.-]+:\u00A0/m.exec(text);
  if (oddSpace) refuse(oddSpace.index, 'this line has a no-break space: use plain spaces');

  checkSize(text, MAX_DEPTH);
  lineCounter.addNewLine(0);
  const tokens = tokensOf(text, new Parser(lineCounter.addNewLine), refuse);
  // The composer's own check for repeated keys takes quadratic time.
  const [document, second] = new Composer({ uniqueKeys: false }).compose(tokens, true, text.length);
  if (!document) refuse(0, 'not valid YAML');
  if (second) refuse(second.range[0], 'a second YAML document starts here: remove the "---"');
  if (document.errors.length === 0) return { file, document, lineAt };
  const lines = text.split('\n');
  const fence = /^```/m.exec(text);
  if (fence) refuse(fence.index, 'remove the Markdown fences around the config');
  // As a key, an unquoted wildcard derails the parser only on the line after it.
  const wildcardKey = /^ *\*\.\S+: *$/m.exec(text);
  if (wildcardKey) refuse(wildcardKey.index, QUOTE_WILDCARD);
  const problems = new Map<number, Problem>();
  for (const error of document.errors) {
    const line = lineAt(error.pos[0]);
    if (problems.has(line)) continue;
    const message = explainSyntax(error, (lines[line - 1] ?? '').slice(0, 1000));
    problems.set(line, { file, line, message });
  }
  throw new ConfigError([...problems.values()]);
}

function textOf(node: unknown): string | null {
  if (!isScalar(node) || node.value === null) return null;
  return typeof node.value === 'string' ? node.value : (node.source ?? null);
}

const offsetOf = (node: unknown): number => (isNode(node) ? (node.range?.[0] ?? 0) : 0);

interface Walk {
  yaml: YamlFile;
  findings: Findings;
  anchors: Map<string, { value: Raw; weight: number }>;
  /** How many values have been read, and how many of them through aliases. */
  weight: number;
  aliased: number;
}

function complain({ yaml, findings }: Walk, node: unknown, message: string): void {
  findings.errors.push({ file: yaml.file, line: yaml.lineAt(offsetOf(node)), message });
}

function giveUp(walk: Walk, node: unknown, message: string): never {
  complain(walk, node, message);
  throw new ConfigError(walk.findings.errors.splice(0));
}

function readAlias(node: Alias, walk: Walk): Raw {
  const name = node.source;
  const anchor = walk.anchors.get(name);
  if (!anchor) {
    if (!name.startsWith('.')) giveUp(walk, node, `no anchor "&${name}" ends before this line`);
    complain(walk, node, QUOTE_WILDCARD);
    return `*${name}`;
  }
  walk.weight += anchor.weight;
  walk.aliased += anchor.weight;
  if (walk.aliased > MAX_ALIASED_VALUES) {
    giveUp(walk, node, 'aliases expand to more than 4,000,000 values');
  }
  return anchor.value;
}

function readMap(node: YAMLMap, walk: Walk): RawMap {
  const map: RawMap = new Map();
  const merged: RawMap[] = [];
  for (const pair of node.items) {
    const key = readNode(pair.key, walk);
    const value = readNode(pair.value, walk);
    if (typeof key !== 'string') complain(walk, pair.key, 'a key must be text');
    else if (key === '<<') {
      for (const source of Array.isArray(value) ? value : [value]) {
        if (source instanceof Map) merged.push(source);
        else complain(walk, pair.key, '"<<" needs a mapping');
      }
    } else if (!map.has(key.trim())) map.set(key.trim(), value);
    else complain(walk, pair.key, `"${printable(key, 80)}" is given twice`);
  }
  for (const source of merged) {
    for (const [key, value] of source) if (!map.has(key)) map.set(key, value);
  }
  return map;
}

function readNode(node: unknown, walk: Walk): Raw {
  if (isAlias(node)) return readAlias(node, walk);
  const before = walk.weight++;
  let value: Raw = textOf(node);
  // Long text costs more to check each time that an alias repeats it.
  if (value !== null) walk.weight += value.length >> 6;
  else if (isMap(node)) value = readMap(node, walk);
  else if (isSeq(node)) value = node.items.map((item) => readNode(item, walk));
  if (!isNode(node)) return value;
  // The parser drops a tag that it does not know, which would turn `! grep x` into `grep x`.
  if (node.tag && !/^tag:yaml\.org,2002:(str|int|float|bool|null|map|seq|merge)$/.test(node.tag)) {
    complain(walk, node, 'a value that starts with "!" must be in quotes: tags are not supported');
  }
  if (node.anchor) walk.anchors.set(node.anchor, { value, weight: walk.weight - before });
  return value;
}

/** The document's data, with aliases and `<<` resolved. */
export function readData(yaml: YamlFile, findings: Findings): Raw {
  const walk: Walk = { yaml, findings, anchors: new Map(), weight: 0, aliased: 0 };
  return readNode(yaml.document.contents, walk);
}

export function lineFinder(yaml: YamlFile): LineFinder {
  const indexes = new Map<YAMLMap, Map<string | undefined, Pair>>();
  const pairIn = (map: YAMLMap, key: string): Pair | undefined => {
    const index =
      indexes.get(map) ?? new Map(map.items.map((pair) => [textOf(pair.key)?.trim(), pair]));
    indexes.set(map, index);
    return index.get(key);
  };
  return (path) => {
    let node: unknown = yaml.document.contents;
    let found = node;
    for (const step of path) {
      const pair = isMap(node) ? pairIn(node, String(step)) : undefined;
      // A single value may stand for a list of one.
      if (typeof step === 'number' && !isSeq(node)) continue;
      node = isSeq(node) ? node.items[Number(step)] : pair?.value;
      found = pair?.key ?? node ?? found;
    }
    return yaml.lineAt(offsetOf(found));
  };
}
