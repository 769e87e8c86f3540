// What no file system that a test can mount lacks, so that the refusal is injected.
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { createSite, useServers } from '../e2e/site.js';
import { diskError, watchChanges } from '../faults/disk.js';
import { createHost, NAME } from '../reconcile/support.js';
import { tempDir } from '../support/cli.js';

const servers = useServers();

test('a stateDir without locks is named, and costs no order', async () => {
  const site = await createSite(servers, { [NAME]: {} });
  const bin = tempDir();
  const script = '#!/bin/sh\necho "flock: 3: No locks available" >&2\nexit 71\n';
  writeFileSync(join(bin, 'flock'), script, { mode: 0o755 });
  const { status, stderr } = await site.run(['issue', '--json'], {
    env: { PATH: `${bin}:${process.env.PATH}` },
  });
  expect(stderr).toMatch(/No locks available.*lock-failed|lock-failed.*No locks available/);
  expect([status, servers.relay.requests]).toEqual([1, []]);
});

test('a renewal is not placed where a link cannot be renamed over another, and says why', async () => {
  const host = createHost();
  const { run } = await host.open({ [NAME]: {} });
  await run();
  const pair = host.live('full.pem');
  const stop = watchChanges((call, [path]) => {
    if (call === 'rename' && !path.endsWith('.tmp')) throw diskError('EPERM', call);
  });
  const { error } = await run({ force: true }).finally(stop);
  expect(error.code).toBe('file-system-unsuitable');
  expect(error.message).toContain('cannot rename over a link (EPERM)');
  expect((await run()).action).toBe('none');
  expect([host.live('full.pem'), existsSync(host.path('state', NAME, '.probe'))]).toEqual([
    pair,
    false,
  ]);
});
