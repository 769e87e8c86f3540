import fc from 'fast-check';
import { expect, test } from 'vitest';
import { normalizeName, sameNames } from '../../src/x509/names.js';

test.each([
  ['Bücher.Example.test.', 'xn--bcher-kva.example.test'],
  ['XN--bcher-kva.example.test', 'xn--bcher-kva.example.test'],
  [' *.Example.test ', '*.example.test'],
  ['faß.example.test', 'xn--fa-hia.example.test'],
  ['localhost', 'localhost'],
  ['192.0.2.1', '192.0.2.1'],
  ['[2001:DB8:0:0:0:0:0:1]', '2001:db8::1'],
])('%j becomes %s', (text, name) => {
  expect(normalizeName(text)).toBe(name);
});

test.each([
  ...['', '.', '*', '*.', 'a..test', 'a.test..', '-a.test', 'a b.test', 'a\nb.test', '../a.test'],
  ...['a.*.test', '*a.test', '*.*.test', 'https://a.test', 'a.test:443', 'a%2eb.test', 'a,b.test'],
  ...['127.1', '0x7f.0.0.1', '192.0.2.256', '*.192.0.2.1', 'fe80::1%eth0'],
  ...['üxn--a.test', 'xn--xn--a-jva.test'],
  `${'a'.repeat(64)}.test`,
  `${'a.'.repeat(126)}test`,
])('%j is refused', (text) => {
  expect(() => normalizeName(text)).toThrow(expect.objectContaining({ code: 'name-invalid' }));
});

test('any text is refused or becomes a safe name that stays as it is', () => {
  const unit = fc.constantFrom(...'aB1-.*üßİ。／_ :', 'xn--', '\u200d', '\u00ad');
  const texts = [fc.string({ unit }), fc.string({ unit: 'binary' }), fc.domain(), fc.ipV6()];
  const property = fc.property(fc.oneof(...texts), (text) => {
    let name;
    try {
      name = normalizeName(text);
    } catch (error) {
      return error.code === 'name-invalid';
    }
    return /^(\*\.)?[a-z0-9_:][a-z0-9_.:-]*$/.test(name) && normalizeName(name) === name;
  });
  expect(() => fc.assert(property, { seed: 1, numRuns: 5000 })).not.toThrow();
});

test('a name in lower case gets the same verdict as in upper case', () => {
  const unit = fc.constantFrom(...'ax01-.._*', 'xn--', '0x', '.a', 'a'.repeat(61));
  const verdict = (text) => {
    try {
      return normalizeName(text);
    } catch {
      return 'refused';
    }
  };
  const same = (text) => verdict(text) === verdict(text.toUpperCase());
  const property = fc.property(fc.string({ unit }), same);
  expect(() => fc.assert(property, { seed: 1, numRuns: 20_000 })).not.toThrow();
});

test('lists of names are compared as sets', () => {
  expect(sameNames(['a', 'b'], ['b', 'a', 'a'])).toBe(true);
  expect(sameNames(['a', 'b'], ['a', 'a'])).toBe(false);
});
