// Changes to a config's text. Lines are put in or taken out, so that all others stay as they were
// written, comments and spacing included.
import { isMap, isNode, isScalar, parseDocument, stringify, type Document, type Pair } from 'yaml';

/** A certificate's options, by their names in the config. What is undefined is left out. */
export type Entry = Record<string, unknown>;

const parse = (text: string): Document => parseDocument(text, { uniqueKeys: false });

function pairIn(map: unknown, key: string): Pair | undefined {
  if (!isMap(map)) return undefined;
  // By its source: a certificate may be called `1.10` or `true`.
  return map.items.find((pair) => isScalar(pair.key) && pair.key.source === key);
}

const startOf = (node: unknown): number => (isNode(node) ? (node.range?.[0] ?? 0) : 0);
const lineStart = (text: string, at: number): number => text.slice(0, at).lastIndexOf('\n') + 1;
const columnOf = (text: string, node: unknown): number =>
  text.slice(lineStart(text, startOf(node)), startOf(node)).replace('\uFEFF', '').length;

/** Where a pair's lines end: after the last that is indented under its key. */
function endOf(text: string, pair: Pair): number {
  const column = columnOf(text, pair.key);
  const { value } = pair;
  // A closing bracket may stand at the key's own column.
  const from = isMap(value) && value.flow ? (value.range?.[1] ?? 1) - 1 : startOf(pair.key);
  const [first = '', ...rest] = text.slice(from).split(/(?<=\n)/);
  let end = from + first.length;
  let next = end;
  for (const line of rest) {
    next += line.length;
    if (line.trim() === '') continue;
    // A list's items may stand at their key's column too.
    if (line.search(/\S/) > column || /^ *-\s/.test(line)) end = next;
    else if (!line.trimStart().startsWith('#')) break;
  }
  return end;
}

function insert(text: string, at: number, lines: string, column: number): string {
  const newline = text.includes('\r\n') ? '\r\n' : '\n';
  const before = text.slice(0, at);
  const gap = /^\uFEFF?$|\n$/.test(before) ? '' : newline;
  const indented = lines.replace(/^(?=.)/gm, ' '.repeat(column)).replaceAll('\n', newline);
  return before + gap + indented + text.slice(at);
}

/** For mappings in braces, which have no lines of their own. JSON stays JSON. */
function rewrite(text: string, change: (document: Document) => void): string {
  const document = parse(text);
  change(document);
  try {
    JSON.parse(text);
  } catch {
    return document.toString({ lineWidth: 0 });
  }
  return `${JSON.stringify(document.toJS(), null, 2)}\n`;
}

export function entryLines(name: string, entry: Entry, indent = 2): string {
  return stringify(new Map([[name, entry]]), { lineWidth: 0, indent });
}

/** A text that has no place for the entry comes back as it is. */
export function withEntry(text: string, name: string, entry: Entry): string {
  const root = parse(text).contents;
  const certs = pairIn(root, 'certs');
  const [first] = isMap(certs?.value) ? certs.value.items : [];
  if ((isMap(root) && root.flow) || (first && isMap(certs?.value) && certs.value.flow)) {
    return rewrite(text, (document) => {
      if (!isMap(certs?.value)) document.set('certs', document.createNode({}));
      document.setIn(['certs', name], document.createNode(entry));
    });
  }
  if (!certs) {
    const opened = withOption(text, 'certs', '');
    return pairIn(parse(opened).contents, 'certs') ? withEntry(opened, name, entry) : text;
  }
  const column = columnOf(text, certs.key);
  const step = first ? columnOf(text, first.key) - column : 2;
  const lines = entryLines(name, entry, step);
  const added = insert(text, endOf(text, certs), lines, column + step);
  // What stood for no certificates goes: `{}`, `~` or `null`.
  const [start = 0, end = 0] = !first && isNode(certs.value) ? (certs.value.range ?? []) : [];
  return start === end ? added : added.slice(0, start).replace(/ +$/, '') + added.slice(end);
}

/** Sets a top-level option to a word. */
function withOption(text: string, key: string, word: string): string {
  const root = parse(text).contents;
  const line = `${key}: ${word}`.trimEnd();
  const pair = pairIn(root, key);
  if (pair && isNode(pair.value)) {
    const [start = 0, end = 0] = pair.value.range ?? [];
    return text.slice(0, start) + (start === end ? ` ${word} ` : word) + text.slice(end);
  }
  const last = isMap(root) ? root.items.at(-1) : undefined;
  if (!last) return insert(text, text.length, `${line}\n`, 0);
  return insert(text, endOf(text, last), `${line}\n`, columnOf(text, last.key));
}

export function withTermsAccepted(text: string): string {
  const root = parse(text).contents;
  if (!isMap(root) || !root.flow) return withOption(text, 'acceptTerms', 'true');
  return rewrite(text, (document) => document.set('acceptTerms', true));
}

/** Undefined if this text has no such entry. Comments above the entry stay. */
export function withoutEntry(text: string, name: string): string | undefined {
  const certs = pairIn(parse(text).contents, 'certs')?.value;
  const pair = pairIn(certs, name);
  if (!pair || !isMap(certs)) return undefined;
  if (!certs.flow) {
    return text.slice(0, lineStart(text, startOf(pair.key))) + text.slice(endOf(text, pair));
  }
  return rewrite(text, (document) => {
    const map = document.get('certs');
    if (isMap(map)) map.items.splice(certs.items.indexOf(pair), 1);
  });
}
