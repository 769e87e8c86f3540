import { readFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { dataOf } from '../../src/yaml/data.js';
import { parseYaml, readData, readPart } from '../../src/yaml/full.js';
import { readQuickly } from '../../src/yaml/quick.js';

const example = readFileSync(new URL('../../certs.example.yaml', import.meta.url), 'utf8');
const numRuns = 5000;

/** The path of every value, and of a key and an item that are not there. */
function pathsIn(value, path = []) {
  const entries = value instanceof Map || Array.isArray(value) ? [...value.entries()] : [];
  const below = entries.flatMap(([step, child]) => pathsIn(child, [...path, step]));
  return [path, [...path, 'absent'], [...path, 0], ...below];
}

function outcomeOf(read) {
  try {
    const { root, problems, lineOf } = read();
    return { root, problems, lines: pathsIn(root).map(lineOf) };
  } catch (error) {
    if (error instanceof TypeError) throw error;
    return undefined;
  }
}

/** Whether the quick reader took the text. If it did, the full parser must agree. */
function compare(text, helper) {
  const quick = outcomeOf(() => dataOf({ file: 'f', text }, (walk) => readQuickly(walk, helper)));
  if (!quick) return false;
  const full = outcomeOf(() => readData(parseYaml(text, 'f')));
  // The full parser may have other words for a key that is not text.
  if (!full && quick.problems.length > 0) return false;
  // For an item under a lone dash, one names the dash's line and the other the item's.
  if (full && /-(\s+&\S+)?[ \t]*(#.*)?\n/.test(text.replace(/---|[|>]-/g, '')))
    full.lines = quick.lines;
  if (!isDeepStrictEqual(quick, full)) expect(quick, JSON.stringify(text)).toEqual(full);
  return true;
}

const withParts = (...args) => readPart(...args) === true;

const shared = { group: 'nginx', postRun: 'if true; then\n  echo "a: b"\nfi\n' };
const certs = {
  'a.test': { extraDomainNames: ['*.a.test'], listenHTTP: ':80', group: null },
  'bücher.test': shared,
  'c.test': shared,
};

test.each([
  ['the example', example],
  ['an empty mapping', 'certs:\n  a.test: {}'],
  ['what a program writes', stringify({ certs })],
  ['lists that are not indented', stringify({ certs }, { indentSeq: false })],
  ['braces', stringify({ certs }, { collectionStyle: 'flow', doubleQuotedAsJSON: true })],
  ['JSON', JSON.stringify({ certs })],
  ['JSON with tabs', JSON.stringify({ certs }, null, '\t')],
  ['document marks', '# é\n%YAML 1.2\n--- # a\na: b\n...\n# end\n'],
  ['merge keys', 'x: &x\n  a: b\ny: &y {c: d}\nz:\n  <<: [*x, *y]\n  a: ~\nw: {<<: *x}\n'],
  ['folded text', 'a: >-\n  b\n  c\n\nd: |\n  e\n\n  # f\n# g\n'],
])('the quick reader takes %s by itself', (_, text) => {
  expect(compare(text)).toBe(true);
});

test.each(['b: !!str 1', '? b\n  : c', 'b: c\n    d', 'b: "\\x41"', 'b: |+\n    c\n', '&k b: *x'])(
  'it leaves %j to the full parser, and reads on',
  (entry) => {
    const text = `x: &x y\na:\n  ${entry}\n  z: *x\n`;
    expect([compare(text), compare(text, withParts)]).toEqual([false, true]);
  },
);

const piece = fc.constantFrom(
  ...'a b.c 0640 null true :80 /p . - [] {} [ ] { } , : # " \' \\ * & | > |- ~ ! ? % é'.split(' '),
  ...[' ', '\t', '\n', '\n  ', '\u00A0', ': ', '- ', '[a, b]', '"x #y"', '*x', '&x ', '&y', '*y'],
  ...['---', '...', '<<', '{k: v}', ' #'],
);

function expectAgreement(texts) {
  let taken = 0;
  const agrees = (text) => void (taken += compare(text, withParts));
  fc.assert(fc.property(texts, agrees), { seed: 1, numRuns });
  expect(taken).toBeGreaterThan(numRuns / 20);
}

test('whatever lines the quick reader takes, the full parser reads the same', () => {
  const line = fc.tuple(
    fc.constantFrom('', '', '', ' ', '  ', '  ', '    '),
    fc.constantFrom(...'a: |b: |c:|d:|1: |"a": |null: |<<: |- |- e: |- f:|-|g: &x|'.split('|')),
    fc.string({ unit: piece, maxLength: 3 }).chain((text) => fc.constantFrom(text, '', 'v', '|')),
  );
  const lines = fc.array(line, { minLength: 1, maxLength: 5 });
  expectAgreement(lines.map((all) => all.map((parts) => parts.join('')).join('\n')));
});

test('so it does for whole documents with a few slips of the hand', () => {
  const document = fc.constantFrom(
    '---\nx: &x\n  a: b # c\ny:\n  <<: *x\n  d:\n  - e: [f, "g"]\n    h: \'i\'\n  - - j\n...\n',
    'a:\n  b: |\n    c\n\n     d\n  e: >-\n    f\n    g\nh:\n  - |\n    i\n  -\n    j\n',
    'a: &x {b: [c, &y d], "e":f}\ng:\n  h: [\n    *x, # i\n    {j: *y},\n  ]\n  k:\n    [l]\n',
    '{\n\t"a": {"b": [1, null]},\n  "c": "d\\n"\n}\n',
  );
  const slip = fc.tuple(fc.nat(100), fc.nat(2), fc.oneof(piece, fc.constant('')));
  const apply = (text, [at, cut, put]) => text.slice(0, at) + put + text.slice(at + cut);
  const slips = fc.array(slip, { minLength: 1, maxLength: 3 });
  expectAgreement(fc.tuple(document, slips).map(([text, all]) => all.reduce(apply, text)));
});
