import * as fs from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, it, onTestFinished } from 'vitest';
import { tempDir } from '../support/cli.js';
import { challengeFor, solverFor } from './support.js';

const NOBODY = 65534;
const modeOf = (path) => fs.statSync(path).mode & 0o777;
let webroot, directory, solver, challenge;

beforeEach(async () => {
  webroot = join(tempDir(), 'www');
  directory = join(webroot, '.well-known/acme-challenge');
  solver = await solverFor({ kind: 'webroot', path: webroot });
  challenge = challengeFor('example.test');
});

it('writes files that any web server can read, under umask 077', async () => {
  const before = process.umask(0o077);
  onTestFinished(() => void process.umask(before));
  await solver.present([challenge]);
  const file = join(directory, challenge.token);
  expect(fs.readFileSync(file, 'utf8')).toBe(challenge.keyAuthorization);
  const paths = [webroot, join(webroot, '.well-known'), directory, file];
  expect(paths.map(modeOf)).toEqual([0o755, 0o755, 0o755, 0o644]);
});

it('can present and clean up twice, and leaves other files and modes alone', async () => {
  fs.mkdirSync(directory, { recursive: true });
  fs.chmodSync(directory, 0o750);
  fs.writeFileSync(join(directory, 'theirs'), '');
  for (const step of ['present', 'present', 'cleanUp', 'cleanUp']) await solver[step]([challenge]);
  expect(fs.readdirSync(directory)).toEqual(['theirs']);
  expect(modeOf(directory)).toBe(0o750);
});

it('creates nothing when it only cleans up', async () => {
  await solver.cleanUp([challenge]);
  expect(fs.existsSync(webroot)).toBe(false);
});

it('replaces a link at the name of the token, and does not write through it', async () => {
  const other = join(tempDir(), 'other');
  fs.writeFileSync(other, 'untouched');
  fs.mkdirSync(directory, { recursive: true });
  fs.symlinkSync(other, join(directory, challenge.token));
  await solver.present([challenge]);
  expect(fs.readFileSync(other, 'utf8')).toBe('untouched');
  expect(fs.lstatSync(join(directory, challenge.token)).isFile()).toBe(true);
});

it('follows a link that the operator made', async () => {
  const release = tempDir();
  fs.symlinkSync(release, webroot);
  await solver.present([challenge]);
  expect(fs.readdirSync(join(release, '.well-known/acme-challenge'))).toEqual([challenge.token]);
});

it.for(['', '.well-known', '.well-known/acme-challenge'])(
  "refuses another user's link at <webroot>/%s",
  async (part, test) => {
    if (process.getuid() !== 0) test.skip('only root can give a link away');
    const [link, target] = [join(webroot, part), tempDir()];
    fs.mkdirSync(join(link, '..'), { recursive: true });
    fs.symlinkSync(target, link);
    fs.lchownSync(link, NOBODY, NOBODY);
    await expect(solver.present([challenge])).rejects.toMatchObject({ code: 'unsafe-link' });
    expect(fs.readdirSync(target)).toEqual([]);
  },
);

it('refuses a token that is a path', async () => {
  fs.mkdirSync(webroot);
  fs.writeFileSync(join(webroot, 'index'), 'untouched');
  for (const step of ['present', 'cleanUp']) {
    const attempt = solver[step]([{ ...challenge, token: '../../index' }]);
    await expect(attempt).rejects.toMatchObject({ code: 'challenge-token-invalid' });
  }
  expect(fs.readFileSync(join(webroot, 'index'), 'utf8')).toBe('untouched');
});

it('names the real path when the webroot cannot be used', async () => {
  fs.writeFileSync(webroot, '');
  await expect(solver.present([challenge])).rejects.toThrow(webroot);
});
