import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { Notifier } from '../../src/notify/notifier.js';
import { targetId } from '../../src/notify/targets.js';
import { openFileStore } from '../../src/state/files.js';
import { CertkeepError } from '../../src/system/errors.js';
import { createHost, recordingContext, startReceiver, statusOf } from '../daemon/support.js';
import { tempDir } from '../support/cli.js';

const failing = (code) => ({ error: new CertkeepError(code, 'it broke') });
const finding = { code: 'caa-forbids', message: 'no', hint: null, confirmed: true };
const AT_RISK = { rehearsal: { findings: [finding] } };

const forgetfulStore = () => ({
  list: async () => [],
  put: async () => {},
  delete: async () => {},
});

async function open(targets, store = forgetfulStore()) {
  const context = recordingContext();
  const notifier = new Notifier(store, context);
  await notifier.setTargets(targets);
  const note = (name, result, changes) => {
    const status = statusOf(name, context.time, 80, changes);
    notifier.noteResult({ name, action: 'none', reason: '', status, ...result });
  };
  const after = (seconds) => ((context.time += seconds * 1000), notifier.deliver());
  return { notifier, store, note, after };
}

test('a target keeps its id, whatever events it chooses', () => {
  const id = createHash('sha256').update('{"command":"true"}').digest('hex').slice(0, 16);
  expect(targetId({ command: 'true', events: ['issued'], group: true })).toBe(id);
});

test('each target gets the events that it takes, and the end only of what it heard of', async () => {
  const [usual, chosen] = [await startReceiver(), await startReceiver()];
  const { note, after, notifier } = await open([
    { webhook: usual.url },
    { webhook: chosen.url, events: ['issued'] },
    { webhook: chosen.url, events: ['failure', 'recovery'] },
  ]);
  note('a', { action: 'issued' });
  note('a', {}, AT_RISK);
  note('a');
  note('a', failing('network'));
  note('a');
  await after(0);
  expect(usual.events()).toEqual(['at-risk', 'recovery', 'failure', 'recovery']);
  expect([chosen.events(), notifier.unsentCount]).toEqual([['issued', 'failure', 'recovery'], 0]);
});

test('a fallback is told each time that it begins, across restarts, and delays no recovery', async () => {
  const receiver = await startReceiver();
  const first = await open([{ webhook: receiver.url }], openFileStore(tempDir()));
  first.note('a', failing('network'));
  first.note('a', { action: 'issued' }, { fallback: true });
  await first.after(0);
  const second = await open([{ webhook: receiver.url }], first.store);
  for (const fallback of [true, false, true]) second.note('a', {}, { fallback });
  await second.after(0);
  expect(receiver.events()).toEqual(['failure', 'fallback', 'recovery', 'fallback']);
});

test('one cause across 200 certificates is one message, and so is its end', async () => {
  const receiver = await startReceiver();
  const { note, after } = await open([{ webhook: receiver.url, group: true }]);
  const names = Array.from({ length: 200 }, (_, index) => `host${index}`);
  for (const [index, name] of names.entries()) {
    note(name, failing('network'));
    if (index % 50 === 0) await after(59);
  }
  note('other', failing('hook-failed'));
  for (const name of names) note(name);
  receiver.answer = 500;
  await after(60);
  receiver.answer = 200;
  await after(60);
  expect(receiver.accepted).toMatchObject([
    { event: 'failure', cert: 'other' },
    { event: 'failure', cert: null, code: 'network', certs: names },
    { event: 'recovery', certs: names },
  ]);
  expect(receiver.accepted[1].message).toMatch(/^200 cert.*\nhost0, .* and 180 more: it broke$/);
});

test('a group that is too long to list begins with what expires first', async () => {
  const receiver = await startReceiver();
  const { note, after } = await open([{ webhook: receiver.url, group: true }]);
  for (let index = 0; index < 60; index++) note(`host${index}`, failing('network'));
  note('urgent', failing('network'), { notAfter: '2030-03-01T00:00:00.000Z' });
  await after(60);
  expect(receiver.accepted[0].message).toMatch(/^61 cert.*\nurgent, host0, /);
});

test('a group that keeps growing is sent after ten minutes', async () => {
  const receiver = await startReceiver();
  const { note, after } = await open([{ webhook: receiver.url, group: true }]);
  for (let index = 0; index < 25; index++) {
    note(`host${index}`, failing('network'));
    await after(30);
  }
  expect(receiver.accepted.map(({ certs }) => certs.length)).toEqual([20]);
});

test('notify --test says how each target fared, and shows no URL', async () => {
  const receiver = await startReceiver();
  const host = createHost({ notify: [{ webhook: receiver.url }, { command: 'exit 3' }] });
  const { status, stdout } = await host.run('notify', '--test', '--json');
  expect(JSON.parse(stdout).targets).toMatchObject([
    { error: null },
    { target: 'command', error: { code: 'notify-failed' } },
  ]);
  expect([status, receiver.events()]).toEqual([1, ['test']]);
  expect(stdout).not.toContain('MARKED-SECRET');
  expect((await host.run('notify')).status).toBe(2);
});
