import { existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { printable } from '../../src/system/errors.js';
import { readFileLimited, writeFileAtomic } from '../../src/system/files.js';
import { createHttpClient, parseRetryAfter } from '../../src/system/http.js';
import { runProgram } from '../../src/system/programs.js';
import { proxyFor } from '../../src/system/proxy.js';
import { certkeep, eventually, tempDir, writeConfig } from '../support/cli.js';

test('outside text cannot steer a terminal', () => {
  expect(printable('a\x1b[2Jb\r\nc\u202ed')).toBe('a [2Jb c d');
});

describe('files', () => {
  test('a write replaces a link, and does not follow it', async () => {
    const directory = tempDir();
    writeFileSync(join(directory, 'other'), 'kept');
    symlinkSync('other', join(directory, 'file'));
    await writeFileAtomic(join(directory, 'file'), 'new', { mode: 0o600 });
    const contents = readdirSync(directory).map((name) =>
      readFileSync(join(directory, name), 'utf8'),
    );
    expect(contents).toEqual(['new', 'kept']);
  });

  test('a file with no end is refused at the limit', async () => {
    await expect(readFileLimited('/dev/zero', 2 ** 20, 'the file')).rejects.toThrow(
      'limit of 1 MB',
    );
  });

  test('a state directory of a newer format is refused, and left alone', async () => {
    const cwd = tempDir();
    writeConfig(cwd, { certs: { 'a.test': { server: 'selfsigned' } } });
    mkdirSync(join(cwd, 'state/.certkeep'), { recursive: true });
    writeFileSync(join(cwd, 'state/.certkeep/version'), '2\n');
    const { status, stderr } = await certkeep(['issue'], { cwd });
    expect([status, stderr]).toEqual([2, expect.stringContaining('Upgrade certkeep')]);
    expect(readdirSync(join(cwd, 'state'))).toEqual(['.certkeep']);
  });
});

describe('programs', () => {
  test('one that hangs is killed at its deadline', async () => {
    const running = runProgram(['sh', '-c', 'sleep 600 & wait'], { timeoutMs: 100 });
    await expect(running).rejects.toMatchObject({ code: 'program-timeout' });
  });

  test('a daemon that one leaves behind does not hold up the result', async () => {
    const result = await runProgram(['sh', '-c', 'sleep 600 & echo $!'], { timeoutMs: 600_000 });
    expect(result.stdout).toMatch(/^\d+\n$/);
    expect(process.kill(Number(result.stdout))).toBe(true);
  });

  test('a daemon that one leaves behind can go on writing', async () => {
    const cwd = tempDir();
    const daemon = 'until [ -e go ]; do sleep 0.05; done; head -c 5000000 /dev/zero && touch done';
    const argv = ['sh', '-c', `(${daemon}) & echo started`];
    const result = await runProgram(argv, { cwd, timeoutMs: 600_000 });
    writeFileSync(join(cwd, 'go'), '');
    await eventually(() => existsSync(join(cwd, 'done')));
    expect(result).toEqual({ status: 0, stdout: 'started\n', stderr: '' });
  });
});

describe('HTTP', () => {
  test.each([
    ['timeout', (response) => response.write('a')],
    ['too-large', (response) => response.end(Buffer.alloc(2 ** 21))],
    ['network', (response) => response.destroy()],
  ])('%s names the host and not the path', async (code, answer) => {
    const server = createServer((_, response) => answer(response));
    await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
    onTestFinished(() => server.close().closeAllConnections());
    const url = `http://127.0.0.1:${server.address().port}/secret`;
    const timeoutMs = code === 'timeout' ? 200 : 60_000;
    const error = await createHttpClient()
      .request({ url, timeoutMs })
      .catch((error) => error);
    expect(error).toMatchObject({ code, message: expect.not.stringContaining('secret') });
  });

  test.each([
    ['https://ca.example.test', '', true],
    ['https://ca.example.test', 'a.test, .example.test', false],
    ['https://notexample.test', 'example.test', true],
    ['https://ca.example.test', 'example.test:8443', true],
    ['https://10.1.2.3', '10.0.0.0/8', false],
    ['https://[::1]:14000', '::1', false],
    ['http://ca.example.test', '', false],
  ])('%s with NO_PROXY=%s is proxied: %s', (url, NO_PROXY, proxied) => {
    const proxy = proxyFor(new URL(url), { https_proxy: '127.0.0.1:3128', NO_PROXY });
    expect(proxy?.href).toBe(proxied ? 'http://127.0.0.1:3128/' : undefined);
  });

  test('Retry-After is read as seconds or as a date', () => {
    const read = (value) => parseRetryAfter(value, 1000);
    expect(['5', 'Tue, 01 Jan 2030 00:00:00 GMT', '-1', 'soon'].map(read)).toEqual([
      6000,
      Date.UTC(2030, 0, 1),
      undefined,
      undefined,
    ]);
  });
});
