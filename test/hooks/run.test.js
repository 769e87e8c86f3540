import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { hookEnvironment, runPostRun, runServiceCommand } from '../../src/hooks/run.js';
import { tempDir } from '../support/cli.js';
import { context, read, settings } from '../live/support.js';

afterEach(() => vi.unstubAllEnvs());
const withPostRun = (postRun, more) => settings({ directory: tempDir(), postRun, ...more });

test("postRun runs in the certificate's directory and is told about it", async () => {
  const script = 'echo "$CERTKEEP_NAME|$CERTKEEP_DIR|$CERTKEEP_DOMAINS" > seen';
  const cert = withPostRun(script, { domains: ['*.example.test', 'example.test'] });
  await runPostRun(cert, context);
  expect(read(cert.directory, 'seen')).toBe(
    `example.test|${cert.directory}|*.example.test example.test\n`,
  );
});

test('postRun stops at the first failure, and its last words are made printable', async () => {
  const cert = withPostRun("printf 'no \\033[31mluck' >&2; false; true");
  await expect(runPostRun(cert, context)).rejects.toMatchObject({
    code: 'hook-failed',
    message: 'postRun failed: exit status 1: no  [31mluck',
  });
});

test('a postRun that hangs is ended at hookTimeout', async () => {
  const cert = withPostRun('sleep 600', { hookTimeoutSeconds: 0.2 });
  await expect(runPostRun(cert, context)).rejects.toThrow(/postRun failed.*did not finish/);
});

test('an interrupted hook is not reported as broken', async () => {
  const signal = AbortSignal.abort();
  const running = runPostRun(withPostRun('sleep 600'), { ...context, signal });
  await expect(running).rejects.toMatchObject({ name: 'AbortError' });
});

test('no hook sees the secrets that certkeep was started with', async () => {
  for (const name of ['CF_DNS_API_TOKEN', 'SOPS_AGE_KEY', 'CREDENTIALS_DIRECTORY', 'ANY_NAME']) {
    vi.stubEnv(name, 'MARKED');
  }
  const cert = withPostRun('env > postRun');
  await runPostRun(cert, context);
  await runServiceCommand(['sh', '-c', 'env > "$0"'], join(cert.directory, 'reload'), 60, context);
  for (const file of ['postRun', 'reload']) {
    expect(read(cert.directory, file)).toContain(`PATH=${process.env.PATH}`);
    expect(read(cert.directory, file)).not.toContain('MARKED');
  }
});

test('an address is passed on only if it holds no password', () => {
  const harmless = { https_proxy: 'http://127.0.0.1:3128', DOCKER_HOST: 'ssh://me@localhost' };
  const secret = { HTTP_PROXY: 'http://me:x@localhost', ALL_PROXY: 'me:x@localhost:1080' };
  expect(hookEnvironment({ PATH: '/bin', ...harmless, ...secret })).toEqual({
    PATH: '/bin',
    ...harmless,
  });
});

test('the service is one argument, and no shell reads it', async () => {
  const directory = tempDir();
  const command = ['sh', '-c', 'printf %s "$1" > "$0"', join(directory, 'seen')];
  await runServiceCommand(command, 'a b; $(c)', 60, context);
  expect(read(directory, 'seen')).toBe('a b; $(c)');
});

test('a missing reload command is named', async () => {
  vi.stubEnv('PATH', tempDir());
  await expect(runServiceCommand(['no-such-ctl'], 'web', 60, context)).rejects.toMatchObject({
    code: 'reload-failed',
    message: expect.stringMatching(/"no-such-ctl web" failed.*not found/),
  });
});
