// All of YAML, through the `yaml` package, which needs about a hundred times a text's size.
import { getHeapStatistics } from 'node:v8';
import { Composer, isAlias, isMap, isNode, isScalar, isSeq, Lexer, Parser } from 'yaml';
import type { CST, Document, YAMLError, YAMLMap } from 'yaml';
import { printable, UsageError } from '../system/errors.js';
import {
  addEntry,
  addItem,
  anchored,
  closeList,
  closeMap,
  complain,
  counted,
  dataOf,
} from './data.js';
import { lineIndex, MAX_DEPTH, openMap, problemsOf, QUOTE_WILDCARD, readAlias } from './data.js';
import type { OpenMap, Raw, Walk, YamlData, YamlText } from './data.js';
import { ConfigError } from './problems.js';

export interface YamlFile extends YamlText {
  document: Document;
}

type Refuse = (offset: number, message: string) => never;

/** About twice what a lexeme takes, with the error that it may cause. */
const HEAP_PER_LEXEME = 800;

/** Reading on would have used up the heap, which ends Node with no word of the cause. */
export class HeapError extends UsageError {
  constructor(place: string) {
    super('too-large', `${printable(place)}: there is not enough memory to read this YAML`, {
      hint: 'Correct it if it is wrong. Else use plain "key: value" lines, or split the file with "include".',
    });
  }
}

function explainSyntax(error: YAMLError, line: string): string {
  if (error.code === 'TAB_AS_INDENT' || /^ *\t/.test(line)) return 'indent with spaces, not tabs';
  if (/(^|[:,[-])\s{0,80}\*[./\s]/.test(line.replace(/"[^"]*"|'[^']*'/g, '')))
    return QUOTE_WILDCARD;
  if (/\[[\da-f:]+\]:\d/i.test(line)) return 'an address that starts with "[" must be in quotes';
  if (error.code === 'BLOCK_AS_IMPLICIT_KEY' && /: .*:( |$)/.test(line)) {
    return 'a value that holds ": " must be in quotes';
  }
  if (/^ *(postRun|preOrder|postOrder|command): +[[{]/.test(line)) {
    return 'a script that starts with "[" or "{" must be in quotes';
  }
  // The parser's words after a colon are quoted from the file, which may hold secrets.
  return `not valid YAML: ${printable(error.message.split(': ')[0] ?? '', 120)}`;
}

/** Stops at deep nesting or great length while it is still cheap, before the stack or heap would. */
function* tokensOf({ file, text }: YamlText, refuse: Refuse): Generator<CST.Token> {
  const parser = new Parser();
  let room = getHeapStatistics().total_available_size / HEAP_PER_LEXEME;
  for (const lexeme of new Lexer().lex(text)) {
    yield* parser.next(lexeme);
    if (parser.stack.length > MAX_DEPTH) refuse(parser.offset, 'values are nested too deeply');
    // Each escape in a quoted text can be an error of its own.
    room -= lexeme.startsWith('"') ? lexeme.split('\\', Math.ceil(room) + 1).length : 1;
    if (room < 0) throw new HeapError(file);
  }
  yield* parser.end();
}

function compose(tokens: Iterable<CST.Token>, end: number) {
  const { stackTraceLimit } = Error;
  // The composer keeps an error for each mistake, and their stacks would take most of the heap.
  Error.stackTraceLimit = 0;
  try {
    // Its own check for repeated keys takes quadratic time.
    const [first, second] = new Composer({ uniqueKeys: false }).compose(tokens, true, end);
    return [first, second];
  } finally {
    Error.stackTraceLimit = stackTraceLimit;
  }
}

function syntaxError({ file, text, document }: YamlFile, refuse: Refuse): ConfigError {
  // As a key, an unquoted wildcard derails the parser only on the line after it.
  const wildcardKey = /^ *\*\.\S+: *$/m.exec(text);
  if (wildcardKey) refuse(wildcardKey.index, QUOTE_WILDCARD);
  const [lines, lineAt] = [text.split('\n'), lineIndex(text)];
  const messages = new Map<number, string>();
  for (const error of document.errors) {
    const line = lineAt(error.pos[0]);
    if (messages.has(line)) continue;
    messages.set(line, explainSyntax(error, (lines[line - 1] ?? '').slice(0, 1000)));
  }
  return new ConfigError([...messages].map(([line, message]) => ({ file, line, message })));
}

export function parseYaml(text: string, file: string): YamlFile {
  const refuse: Refuse = (offset, message) => {
    throw new ConfigError(problemsOf({ file, text, errors: [{ offset, message }] }));
  };
  // Text copied from a web page looks indented, but YAML reads these as part of the key.
  const oddSpace = /^ *[\u00A0\u2000-\u200B\u202F\u3000]|^ *[\w.-]+:\u00A0/m.exec(text);
  if (oddSpace) refuse(oddSpace.index, 'this line has a no-break space: use plain spaces');

  const tokens = tokensOf({ file, text }, refuse);
  const [document, second] = compose(tokens, text.length);
  if (!document) refuse(0, 'not valid YAML');
  const fence = (second ?? document.errors[0]) && /^```/m.exec(text);
  if (fence) refuse(fence.index, 'remove the Markdown fences around the config');
  if (second) refuse(second.range[0], 'a second YAML document starts here: remove the "---"');
  if (document.errors.length > 0) throw syntaxError({ file, text, document }, refuse);
  return { file, text, document };
}

function textOf(node: unknown): string | null {
  if (!isScalar(node) || node.value === null) return null;
  return typeof node.value === 'string' ? node.value : (node.source ?? null);
}

const offsetOf = (node: unknown): number => (isNode(node) ? (node.range?.[0] ?? 0) : 0);

/** `base` is where the parsed text starts in the walk's. */
function readPairs(walk: Walk, node: YAMLMap, base: number, map: OpenMap): OpenMap {
  for (const { key, value } of node.items) {
    const name = readNode(walk, key, base);
    addEntry(walk, map, base + offsetOf(key), name, readNode(walk, value, base));
  }
  return map;
}

function readContent(walk: Walk, node: unknown, base: number): Raw {
  if (isMap(node)) return closeMap(walk, readPairs(walk, node, base, openMap()));
  if (!isSeq(node)) return counted(walk, textOf(node));
  const list: Raw[] = [];
  for (const item of node.items) {
    addItem(walk, list, base + offsetOf(item), readNode(walk, item, base));
  }
  return closeList(walk, list);
}

function readNode(walk: Walk, node: unknown, base: number): Raw {
  const offset = base + offsetOf(node);
  if (isAlias(node)) return readAlias(walk, offset, node.source);
  const { tag, anchor } = isNode(node) ? node : {};
  // The parser drops a tag that it does not know, which would turn `! grep x` into `grep x`.
  if (tag && !/^tag:yaml\.org,2002:(str|int|float|bool|null|map|seq|merge)$/.test(tag)) {
    complain(
      walk,
      offset,
      'a value that starts with "!" must be in quotes: tags are not supported',
    );
  }
  const read = (): Raw => readContent(walk, node, base);
  return anchor ? anchored(walk, anchor, read) : read();
}

export function readData(yaml: YamlFile): YamlData {
  return dataOf(yaml, (walk) => {
    walk.start = offsetOf(yaml.document.contents);
    return readNode(walk, yaml.document.contents, 0);
  });
}

/**
 * Adds the entries of `part`, which stands at `base` in the walk's text, to a block mapping. It
 * returns false if they are not such entries, and the error if they are not YAML.
 */
export function readPart(
  walk: Walk,
  part: string,
  base: number,
  map: OpenMap,
): boolean | ConfigError {
  let node: unknown;
  try {
    node = parseYaml(part, walk.file).document.contents;
  } catch (error) {
    if (error instanceof ConfigError) return error;
    throw error;
  }
  if (!isMap(node) || node.flow || node.anchor || node.tag) return false;
  readPairs(walk, node, base, map);
  return true;
}
