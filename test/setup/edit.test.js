import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { withEntry, withoutEntry, withTermsAccepted } from '../../src/setup/edit.js';

const add = (text) => withEntry(text, 'new.test', { webroot: '/w' });

describe('a new entry', () => {
  test.each([
    ['', 'certs:\n  new.test:\n    webroot: /w\n'],
    ['# only this', '# only this\ncerts:\n  new.test:\n    webroot: /w\n'],
    ['a: 1\rb: 2\r', 'a: 1\rb: 2\r'],
    ['certs:', 'certs:\n  new.test:\n    webroot: /w\n'],
    ['certs: {} # none\n', 'certs: # none\n  new.test:\n    webroot: /w\n'],
    ['certs: ~\nx-a: 1\n', 'certs:\n  new.test:\n    webroot: /w\nx-a: 1\n'],
    ['include:\n- a\n- b\n', 'include:\n- a\n- b\ncerts:\n  new.test:\n    webroot: /w\n'],
    ['---\nx-a: 1\n...\n', '---\nx-a: 1\ncerts:\n  new.test:\n    webroot: /w\n...\n'],
    ['\uFEFFcerts:\r\n  a:\r\n', '\uFEFFcerts:\r\n  a:\r\n  new.test:\r\n    webroot: /w\r\n'],
    [
      "certs:\n    a:   {group: 'x'}  # mine\n# b:\n    c:\n\n# Alerts\nnotify: []\n",
      "certs:\n    a:   {group: 'x'}  # mine\n# b:\n    c:\n    new.test:\n        webroot: /w\n\n# Alerts\nnotify: []\n",
    ],
  ])('leaves all else in %j as it was', (before, after) => {
    expect(add(before)).toBe(after);
  });

  test('keeps JSON as JSON, and the comments of a mapping in braces', () => {
    const certs = { a: {}, 'new.test': { webroot: '/w' } };
    expect(JSON.parse(add('{"certs": {"a": {}}}'))).toEqual({ certs });
    const text = add('# mine\ncerts: { a: {} }\n');
    expect([parse(text), text]).toEqual([{ certs }, expect.stringContaining('# mine')]);
  });
});

test('an entry goes with its own lines alone', () => {
  const text = 'certs:\n  a:\n    postRun: |\n      x\n\n      # y\n\n  # About b\n  1.10: {}\n';
  expect(withoutEntry(text, 'a')).toBe('certs:\n\n  # About b\n  1.10: {}\n');
  expect(withoutEntry(text, '1.10')).toBe(text.replace('  1.10: {}\n', ''));
  expect(withoutEntry(text, 'c')).toBeUndefined();
  expect(JSON.parse(withoutEntry('{"certs": {"a": {}, "b": {}}}', 'a')).certs).toEqual({ b: {} });
});

test.each(['acceptTerms: false # no\n', 'acceptTerms:\n', 'acceptTerms: # no\n', 'x-a: 1', '{}'])(
  'the terms are accepted in %j',
  (text) => {
    expect(parse(withTermsAccepted(text)).acceptTerms).toBe(true);
  },
);
