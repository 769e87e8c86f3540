import { expect, onTestFinished, test } from 'vitest';
import { serveWebroot } from '../../pebble/lab.js';
import { tempDir } from '../support/cli.js';
import { holdFirst, newHost, untilIdentical, useLab } from './hosts.js';

const lab = useLab();
const name = 'www.example.test';

// This waits out the minute after which PostgreSQL ends a silent session.
test('a frozen host loses its lock, and on waking takes the newer certificate', async () => {
  const webroot = tempDir();
  const web = await serveWebroot(webroot, lab.pebble.httpPort);
  onTestFinished(() => web.stop());
  const [frozen, other] = [0, 1].map(() => newHost(lab, { [name]: { webroot } }));
  const held = holdFirst(lab.relay, 'certificate');
  const daemon = frozen.start();
  const release = await held;
  daemon.kill('SIGSTOP');

  await other.issue();
  await other.issue('--force');
  const newer = other.pair(name);
  release();
  daemon.kill('SIGCONT');

  await untilIdentical([frozen], [name]);
  await other.issue();
  expect([frozen.pair(name), other.pair(name)]).toEqual([newer, newer]);
  expect(frozen.hooks()).toEqual([name]);
  expect(lab.relay.count('newOrder')).toBe(2);
}, 300_000);
