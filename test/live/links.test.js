// Links that a less trusted user controls, on the way to where root writes.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { webrootMethod } from '../../src/challenges/webroot.js';
import { tempDir } from '../support/cli.js';
import { isRoot, NOBODY, read } from './support.js';

const CHALLENGE = { token: 'token', keyAuthorization: 'token.key' };

/** A deploy user's site, whose `current` is their link to `target`. */
function siteWith(target) {
  const top = tempDir();
  const path = (...parts) => join(top, ...parts);
  for (const name of ['site/releases/1', 'roots', 'others'])
    fs.mkdirSync(path(name), { recursive: true });
  for (const name of ['site', 'site/releases', 'site/releases/1'])
    fs.chownSync(path(name), NOBODY, NOBODY);
  fs.chownSync(path('others'), 1, 1);
  function link(name, to) {
    fs.symlinkSync(to, path(name));
    fs.lchownSync(path(name), NOBODY, NOBODY);
  }
  link('site/current', target);
  return { path, link, method: webrootMethod(path('site/current')) };
}

describe.skipIf(!isRoot)("a webroot behind a deploy user's link (needs root)", () => {
  test('works when it leads to a release of theirs, which they can still delete', async () => {
    const { path, method } = siteWith('releases/1');
    const directory = path('site/releases/1/.well-known/acme-challenge');
    for (let order = 0; order < 2; order++) {
      await method.present([CHALLENGE]);
      expect(read(directory, 'token')).toBe('token.key');
      await method.cleanUp([CHALLENGE]);
    }
    expect([fs.readdirSync(directory), fs.statSync(directory).uid]).toEqual([[], NOBODY]);
  });

  test.each([
    ["a directory of root's", '../roots'],
    ["a third user's", '../others'],
    ["a path through theirs and out to root's", 'releases/1/../../../roots'],
    ['a directory that root would have to make', '../roots/new'],
  ])('writes nothing when it leads to %s', async (_, target) => {
    const { path, method } = siteWith(target);
    await expect(method.present([CHALLENGE])).rejects.toThrow();
    expect([fs.readdirSync(path('roots')), fs.readdirSync(path('others'))]).toEqual([[], []]);
  });

  test('writes nothing through a second link in the release', async () => {
    const { path, link, method } = siteWith('releases/1');
    link('site/releases/1/.well-known', path('roots'));
    await expect(method.present([CHALLENGE])).rejects.toMatchObject({ code: 'unsafe-link' });
    expect(fs.readdirSync(path('roots'))).toEqual([]);
  });
});
