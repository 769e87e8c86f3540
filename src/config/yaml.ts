import { Composer, isAlias, isMap, isNode, isScalar, isSeq } from 'yaml';
import { Lexer, LineCounter, Parser } from 'yaml';
import type { CST, Document, Pair, YAMLError, YAMLMap } from 'yaml';
import { printable } from '../system/errors.js';
import { ConfigError } from './problems.js';
import type { Findings, LineFinder, Problem } from './problems.js';
import { checkSize } from './yaml-size.js';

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

/** The document's data, with aliases and `<<` resolved. */
export function readData(yaml: YamlFile, findings: Findings): Raw {
  const anchors = new Map<string, { value: Raw; weight: number }>();
  let [weight, aliased] = [0, 0];
  const problem = (node: unknown, message: string): Problem => ({
    file: yaml.file,
    line: yaml.lineAt(offsetOf(node)),
    message,
  });
  const fatal = (node: unknown, message: string): never => {
    throw new ConfigError([...findings.errors, problem(node, message)]);
  };

  function readAlias(node: unknown, name: string): Raw {
    const anchor = anchors.get(name);
    if (!anchor) {
      if (!name.startsWith('.')) return fatal(node, `no anchor "&${name}" ends before this line`);
      findings.errors.push(problem(node, QUOTE_WILDCARD));
      return `*${name}`;
    }
    weight += anchor.weight;
    aliased += anchor.weight;
    if (aliased > MAX_ALIASED_VALUES) fatal(node, 'aliases expand to more than 4,000,000 values');
    return anchor.value;
  }

  function readMap(node: YAMLMap): RawMap {
    const map: RawMap = new Map();
    const merged: Raw[] = [];
    for (const pair of node.items) {
      const key = read(pair.key);
      const value = read(pair.value);
      const complain = (message: string) => findings.errors.push(problem(pair.key, message));
      if (typeof key !== 'string') complain('a key must be text');
      else if (key === '<<') {
        const sources = Array.isArray(value) ? value : [value];
        if (sources.some((source) => !(source instanceof Map))) complain('"<<" needs a mapping');
        for (const source of sources) merged.push(source);
      } else if (map.has(key.trim())) complain(`"${printable(key, 80)}" is given twice`);
      else map.set(key.trim(), value);
    }
    for (const source of merged) {
      if (!(source instanceof Map)) continue;
      for (const [key, value] of source) if (!map.has(key)) map.set(key, value);
    }
    return map;
  }

  function read(node: unknown): Raw {
    if (isAlias(node)) return readAlias(node, node.source);
    const before = weight++;
    let value: Raw = textOf(node);
    // Long text costs more to check each time that an alias repeats it.
    if (value !== null) weight += value.length >> 6;
    else if (isMap(node)) value = readMap(node);
    else if (isSeq(node)) value = node.items.map((item) => read(item));
    if (isNode(node) && node.anchor) anchors.set(node.anchor, { value, weight: weight - before });
    return value;
  }

  return read(yaml.document.contents);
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
