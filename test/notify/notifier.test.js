import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Notifier, notifyOnce } from '../../src/notify/notifier.js';
import { openFileStore } from '../../src/state/files.js';
import { CertkeepError } from '../../src/system/errors.js';
import { eventually, tempDir } from '../support/cli.js';
import { DAY, recordingContext, startReceiver, statusOf } from '../daemon/support.js';

const NAME = 'example.test';
const failure = (code, message = 'it broke') => ({
  error: new CertkeepError(code, message, { hint: 'Mend it.' }),
});

async function open(targets, directory = tempDir(), store = openFileStore(directory)) {
  const context = recordingContext();
  const notifier = new Notifier(store, context);
  await notifier.setTargets(targets);
  const see = (result = {}, daysLeft = 80, changes = {}) => {
    const status = statusOf(NAME, context.time, daysLeft, changes);
    notifier.noteResult({ name: NAME, action: 'none', reason: '', status, ...result });
    return notifier.deliver();
  };
  return {
    notifier,
    context,
    directory,
    see,
    record: join(directory, `.certkeep/notified/${NAME}.json`),
  };
}

test('each change is told once, and nothing while all is well', async () => {
  const receiver = await startReceiver();
  const { see, record } = await open([{ webhook: receiver.url }]);
  await see();
  for (const code of ['network', 'timeout', 'network', 'timeout']) await see(failure(code), 25);
  for (const daysLeft of [13, 12, -1, -2]) await see(failure('network'), daysLeft);
  await see();
  await see();
  expect(receiver.events()).toEqual(['failure', 'failure', 'expiring', 'expired', 'recovery']);
  expect(receiver.accepted[0]).toMatchObject({ cert: NAME, code: 'network', hint: 'Mend it.' });
  expect(receiver.accepted[0].text).toMatch(/^certkeep on .+: example.test: it broke\nMend it.$/);
  expect(existsSync(record)).toBe(false);
});

test('a revocation is told once, whether or not the replacement comes at once', async () => {
  const receiver = await startReceiver();
  const { see } = await open([{ webhook: receiver.url }]);
  const replaced = { action: 'issued', reason: 'it was revoked', withdrawn: true };
  await see(replaced);
  await see({}, 80, { state: 'revoked' });
  await see(replaced);
  expect(receiver.events()).toEqual(['revoked', 'revoked', 'recovery']);
});

test("a placeholder's dates are never an expiry", async () => {
  const receiver = await startReceiver();
  const { see } = await open([{ webhook: receiver.url }]);
  await see({}, -1, { state: 'placeholder' });
  expect(receiver.tries).toBe(0);
});

test('a restart repeats nothing, and sends what was left in order', async () => {
  const [good, bad] = [await startReceiver(), await startReceiver()];
  const targets = [{ webhook: good.url }, { webhook: bad.url }];
  bad.answer = 500;
  const first = await open(targets);
  await first.see(failure('network'));
  expect(readFileSync(first.record, 'utf8')).not.toContain('MARKED-SECRET');
  expect(first.context.logged).toMatchObject([{ code: 'notify-failed' }]);
  expect(JSON.stringify(first.context.logged)).not.toContain('MARKED-SECRET');

  bad.answer = 200;
  const second = await open(targets, first.directory);
  await second.see(failure('network'));
  await second.see();
  expect([good.events(), bad.events()]).toEqual(Array(2).fill(['failure', 'recovery']));
});

test('a refused notification is tried again, no sooner than Retry-After', async () => {
  const receiver = await startReceiver();
  Object.assign(receiver, { answer: 429, headers: { 'retry-after': '120' } });
  const { see, notifier, context } = await open([{ webhook: receiver.url }]);
  await see(failure('network'));
  receiver.answer = 200;
  context.time += 119_000;
  await notifier.deliver();
  expect([receiver.tries, notifier.unsentCount]).toEqual([1, 1]);
  context.time += 1000;
  await notifier.deliver();
  expect([receiver.events(), notifier.unsentCount]).toEqual([['failure'], 0]);
});

test('a webhook that hangs holds up no other target', async () => {
  const [stuck, good] = [await startReceiver(), await startReceiver()];
  stuck.answer = 'hang';
  const { see, context } = await open([{ webhook: stuck.url }, { webhook: good.url }]);
  const delivery = see(failure('network'));
  await eventually(() => good.accepted.length === 1);
  context.abort();
  await delivery;
  expect(stuck.accepted).toEqual([]);
});

test('a corrupt record or a full disk stops no notification', async () => {
  const receiver = await startReceiver();
  const targets = [{ webhook: receiver.url }];
  const { see, record, directory } = await open(targets);
  await see(failure('network'));
  writeFileSync(record, '{"told": 7');
  const full = { ...openFileStore(directory), put: () => Promise.reject(new Error('no space')) };
  const second = await open(targets, directory, full);
  await second.see(failure('disk-full'));
  await second.see(failure('disk-full'));
  expect(receiver.accepted.map((body) => body.code)).toEqual(['network', 'disk-full']);
});

test("webhookFile gives the URL, and a CA's words cannot mention a channel", async () => {
  const receiver = await startReceiver();
  const webhookFile = join(tempDir(), 'url');
  writeFileSync(webhookFile, `${receiver.url}\n`, { mode: 0o600 });
  const { see } = await open([{ webhookFile }]);
  await see(failure('ca', '<!channel>'));
  expect(receiver.accepted[0].text).toContain('&lt;!channel&gt;');
  expect(receiver.accepted[0].message).toBe('<!channel>');
});

test('a command gets the event as JSON and as variables, and no credentials', async () => {
  vi.stubEnv('RFC2136_TSIG_SECRET', 'MARKED-SECRET');
  onTestFinished(() => vi.unstubAllEnvs());
  const out = join(tempDir(), 'out');
  const { see } = await open([{ command: `cat > ${out}.json; env > ${out}.env` }]);
  await see(failure('network'));
  expect(JSON.parse(readFileSync(`${out}.json`))).toMatchObject({ event: 'failure', cert: NAME });
  const environment = readFileSync(`${out}.env`, 'utf8');
  expect(environment).toContain('CERTKEEP_EVENT=failure\n');
  expect(environment).not.toContain('MARKED-SECRET');
});

test('an outage of the shared store is told once, and so is its end', async () => {
  const receiver = await startReceiver();
  const { notifier } = await open([{ webhook: receiver.url }]);
  const { error } = failure('store-unreachable');
  for (const problem of [undefined, error, error, undefined, undefined])
    notifier.noteStore(problem);
  await notifier.deliver();
  expect(receiver.accepted).toMatchObject([
    { event: 'failure', cert: null },
    { event: 'recovery' },
  ]);
});

test("a store's outage is not told again for each certificate, but their own trouble is", async () => {
  const receiver = await startReceiver();
  const config = { notify: [{ webhook: receiver.url }], stateDir: tempDir(), store: {} };
  const context = recordingContext();
  const result = (name, lastError, own) => {
    return {
      name,
      action: 'none',
      status: statusOf(name, context.time, 80, { lastError }),
      ...own,
    };
  };
  const outage = { code: 'store-unreachable', message: 'no answer' };
  const during = [result('a', outage), result('b', outage), result('c', null, failure('hook'))];
  await notifyOnce(config, during, context);
  await notifyOnce(config, [result('a', null), result('b', null)], context);
  expect(receiver.accepted).toMatchObject([
    { event: 'failure', cert: null, code: 'store-unreachable' },
    { event: 'failure', cert: 'c', code: 'hook' },
    { event: 'recovery', cert: null },
  ]);
});

test('the next certificate to near its end is told too, although a hook still fails', async () => {
  const receiver = await startReceiver();
  const { see } = await open([{ webhook: receiver.url }]);
  await see(failure('hook-failed'), 10, { serial: '01' });
  for (const daysLeft of [80, 10, 9]) await see(failure('hook-failed'), daysLeft, { serial: '02' });
  expect(receiver.events()).toEqual(['failure', 'expiring', 'expiring']);
});

test('a clock that is set back does not prolong the pause after a refusal', async () => {
  const receiver = await startReceiver();
  receiver.answer = 500;
  const { see, notifier, context } = await open([{ webhook: receiver.url }]);
  await see(failure('network'));
  receiver.answer = 200;
  context.time -= 365 * DAY;
  await notifier.deliver();
  expect(receiver.events()).toEqual(['failure']);
});

test('a target that replaces a failing one at a reload gets what is unsent, and only once', async () => {
  const [wrong, right] = [await startReceiver(), await startReceiver()];
  wrong.answer = 404;
  const { see, notifier } = await open([{ webhook: wrong.url }]);
  await see(failure('network'));
  for (let reload = 0; reload < 2; reload++) {
    await notifier.setTargets([{ webhook: right.url }]);
    await see(failure('network'));
  }
  expect([wrong.tries, right.events()]).toEqual([1, ['failure']]);
});
