import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { plainLineFinder, readPlainYaml } from '../../src/yaml/quick.js';
import { lineFinder, parseYaml, readData } from '../../src/yaml/full.js';

const example = readFileSync(new URL('../../certs.example.yaml', import.meta.url), 'utf8');

/** The path of every value, and of a key and an item that are not there. */
function pathsIn(value, path = []) {
  const entries = value instanceof Map || Array.isArray(value) ? [...value.entries()] : [];
  const below = entries.flatMap(([step, child]) => pathsIn(child, [...path, step]));
  return [path, [...path, 'absent'], [...path, 0], ...below];
}

/** Whether the quick reader took the text. If it did, the full parser must agree. */
function compare(text) {
  const quick = readPlainYaml(text);
  if (!quick) return false;
  const findings = { errors: [], notes: [] };
  const yaml = parseYaml(text, 'f');
  expect(quick).toEqual(readData(yaml, findings));
  const paths = pathsIn(quick);
  expect(paths.map(plainLineFinder(text))).toEqual(paths.map(lineFinder(yaml)));
  expect(findings.errors).toEqual([]);
  return true;
}

test('ordinary configs take the quick path', () => {
  const certs = { 'a.test': { extraDomainNames: ['*.a.test'], listenHTTP: ':80', group: null } };
  expect(compare(example)).toBe(true);
  expect(compare('certs:\n  a.test: {}')).toBe(true);
  expect(compare(stringify({ certs }))).toBe(true);
  expect(compare(stringify({ certs }, { indentSeq: false }))).toBe(true);
});

test('whatever the quick reader takes, the full parser reads the same', () => {
  const words = 'a|b.c|0640|null|true|:80|/p|.|-|[]|{}|[a, b]|[|]|,|:| |#|"|\'|"x #y"|\\|*|&|{|>|~';
  const piece = fc.constantFrom(...words.split('|'));
  const line = fc.tuple(
    fc.constantFrom('', '', '', ' ', '  ', '  ', '    '),
    fc.constantFrom('a: ', 'b: ', 'c:', 'd:', '1: ', '"a": ', 'null: ', '- ', '- e: ', '- f:', ''),
    fc.string({ unit: piece, maxLength: 3 }).chain((text) => fc.constantFrom(text, '', 'v')),
  );
  let taken = 0;
  fc.assert(
    fc.property(fc.array(line, { minLength: 1, maxLength: 5 }), (lines) => {
      taken += compare(lines.map((parts) => parts.join('')).join('\n'));
    }),
    { seed: 1, numRuns: 15_000 },
  );
  expect(taken).toBeGreaterThan(500);
});
