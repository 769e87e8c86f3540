import { execFile, spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { findProgram } from '../../pebble/servers.js';
import { CACHE } from '../../pebble/debian.js';
import { parseResolvConf } from '../../src/dns/servers.js';
import { ROOT, tempDir } from '../support/cli.js';

const ISOLATED = [
  '--map-root-user',
  '--mount',
  '--net',
  '--pid',
  '--fork',
  '--kill-child',
  '--mount-proc',
];
const PATH = `${process.env.PATH}${delimiter}/usr/sbin`;

/** Plays a scene of fresh-host.js with an /etc, a /var/lib and a network that are its alone. */
async function onFreshHost(scene, { skip }) {
  const probe = spawnSync('unshare', [...ISOLATED, 'ip', 'link', 'set', 'lo', 'up'], {
    env: { PATH },
  });
  skip(probe.status !== 0, 'it needs user namespaces, unshare and ip');
  skip(
    [ROOT, CACHE, process.execPath].some((path) => path.startsWith('/var/lib/')),
    'it hides /var/lib',
  );
  const etc = join(tempDir(), 'etc');
  mkdirSync(etc);
  const files = {
    passwd: 'root:x:0:0::/root:/bin/sh',
    group: 'root:x:0:\nbind:x:0:',
    'resolv.conf': '',
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(etc, name), `${text}\n`);
  const setUp = `ip link set lo up; cp -a /etc/ld.so.cache "$0" 2>/dev/null || true
    mount --bind "$0" /etc; mount -t tmpfs -o mode=755 none /var/lib; exec "$@"`;
  const script = [process.execPath, join(ROOT, 'test/challenges/fresh-host.js'), scene];
  const programs = ['named', 'pebble', 'tsig-keygen'].map((name) =>
    dirname(findProgram(name).path),
  );
  const env = {
    ...process.env,
    CERTKEEP_SERVER_CACHE: CACHE,
    PATH: [...programs, PATH].join(delimiter),
  };
  const args = [...ISOLATED, 'sh', '-e', '-c', setUp, etc, ...script];
  return JSON.parse((await promisify(execFile)('unshare', args, { env })).stdout);
}

test('docs/wildcards.md gets a wildcard on a fresh host, as printed', async (context) => {
  const { status, stderr } = await onFreshHost('manual', context);
  expect(status, stderr).toBe(0);
  expect(stderr).not.toContain('warning');
});

test('a daemon asks the resolver that resolv.conf names at the time of the order', async (context) => {
  const { before, after } = await onFreshHost('resolver', context);
  expect(before).toContain('127.0.0.2:53 gave no usable answer');
  expect(after).toContain('127.0.0.1:53 lacks it');
});

test.each([
  ['nameserver 192.0.2.1\r\n;nameserver 192.0.2.2\n#nameserver 192.0.2.3', ['192.0.2.1']],
  [
    'nameserver fe80::1%eth0\nnameserver name\nnameserver 192.0.2.4#why',
    ['fe80::1%eth0', '192.0.2.4'],
  ],
  ['options ndots:2', ['127.0.0.1']],
])('reads the resolv.conf %j', (text, hosts) => {
  expect(parseResolvConf(text)).toEqual(hosts.map((host) => ({ host, port: 53 })));
});
