import { existsSync, readFileSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { freePort } from '../../pebble/servers.js';
import { silentLogger } from '../../src/system/context.js';
import { eventually } from '../support/cli.js';
import { failureOf, newRecord, open, signal, writeTemporary } from './fixtures.js';
import { writeScript } from './stand-ins/lego.js';

describe('exec', () => {
  const record = newRecord();

  test.each([
    [undefined, `${record.name}. ${record.value}`],
    ['RAW', `-- ${record.domain} ${record.token} ${record.keyAuthorization}`],
  ])("passes lego's arguments and no others in mode %s", async (EXEC_MODE, args) => {
    const EXEC_PATH = writeScript('echo "$@" >> "$0.log"');
    const provider = await open('exec', { EXEC_PATH, EXEC_MODE });
    await provider.add([record], signal);
    await provider.remove([record], signal);
    expect(readFileSync(`${EXEC_PATH}.log`, 'utf8')).toBe(`present ${args}\ncleanup ${args}\n`);
  });

  test("gives the program its certificate's variables and no other's", async () => {
    const EXEC_PATH = writeScript('echo "$FIRST,$SECOND,$KEY_FILE" >> "$0.log"');
    const credentialFiles = { KEY_FILE: writeTemporary('key', 'k') };
    await (
      await open('exec', { EXEC_PATH, FIRST: '1' }, { credentialFiles })
    ).add([record], signal);
    await (await open('exec', { EXEC_PATH, SECOND: '2' })).add([record], signal);
    expect(readFileSync(`${EXEC_PATH}.log`, 'utf8')).toBe(`1,,${credentialFiles.KEY_FILE}\n,2,\n`);
    expect(process.env).not.toHaveProperty('FIRST');
  });

  test('lets a _FILE variable name a file that the program has yet to write', async () => {
    const EXEC_PATH = writeScript('touch "$STATE_FILE"');
    const STATE_FILE = `${EXEC_PATH}.state`;
    await (await open('exec', { EXEC_PATH, STATE_FILE })).add([record], signal);
    expect(existsSync(STATE_FILE)).toBe(true);
  });

  test('never runs the program twice at once', async () => {
    const EXEC_PATH = writeScript('mkdir "$0.lock"; sleep 0.1; rmdir "$0.lock"');
    const provider = await open('exec', { EXEC_PATH });
    const calls = [provider.add([record], signal), provider.remove([record, record], signal)];
    await expect(Promise.all(calls)).resolves.toHaveLength(2);
  });

  test('quotes a failing program without the secrets that it echoes', async () => {
    const log = { ...silentLogger, debug: vi.fn() };
    const EXEC_PATH = writeScript('echo "denied $API $(cat "$KEY_FILE")" >&2; exit 3');
    const KEY_FILE = writeTemporary('key', 'marked-in-file\n');
    const provider = await open('exec', { EXEC_PATH, API: 'marked-secret', KEY_FILE }, { log });
    const { text } = await failureOf(provider.add([record], signal));
    expect(text).toContain('exit status 3: denied *** ***');
    expect(log.debug.mock.calls.join()).toContain('denied *** ***');
  });

  test('stops a program that hangs, at its deadline or when cancelled', async () => {
    const EXEC_PATH = writeScript('touch "$0.started"; sleep 600');
    const controller = new AbortController();
    const cancelled = failureOf(
      (await open('exec', { EXEC_PATH })).add([record], controller.signal),
    );
    await eventually(() => existsSync(`${EXEC_PATH}.started`));
    controller.abort();
    expect((await cancelled).text).toContain('aborted');
    const hasty = await open('exec', { EXEC_PATH, EXEC_TIMEOUT: '0.2' });
    expect((await failureOf(hasty.add([record], signal))).code).toBe('program-timeout');
  });
});

describe("a user's module", () => {
  const moduleOf = (source) => writeTemporary('my-dns.mjs', source);

  test.each([
    ['export default {', 'could not be loaded'],
    ['export const provider = 1', 'default export'],
    ['export default () => ({ add() {} })', 'add and remove'],
    ...[
      ['propagationTimeoutSeconds', 'NaN'],
      ['pollingIntervalSeconds', '0'],
      ['resolvers', "'127.0.0.1'"],
      ['storedAt', "'a.test'"],
    ].map(([key, value]) => [
      `export default () => ({ add() {}, remove() {}, ${key}: ${value} })`,
      `unusable ${key}`,
    ]),
  ])('is refused by name when it reads "%s"', async (source, words) => {
    const error = await failureOf(open(moduleOf(source), {}));
    expect(error.code).toBe('provider-module');
    expect(error.text).toMatch(new RegExp(`my-dns.mjs .*${words}`));
  });

  test('has its secrets struck out of what it throws and logs', async () => {
    const log = { ...silentLogger, warn: vi.fn() };
    const path = moduleOf(`export default ({ credentials, log }) => ({
      add() { log.warn('using ' + credentials.get('KEY')); throw new Error('bad ' + credentials.get('KEY')); },
      remove() {},
    })`);
    const provider = await open(
      path,
      { KEY_FILE: writeTemporary('key', 'marked-secret') },
      { log },
    );
    const { text } = await failureOf(provider.add([newRecord()], signal));
    expect(text).toContain('failed to add records: bad ***');
    expect(log.warn).toHaveBeenCalledWith('using ***');
  });

  test('has the cause of a failed fetch told', async () => {
    const url = `http://127.0.0.1:${await freePort()}/`;
    const path = moduleOf(`export default () => ({ add: () => fetch('${url}'), remove() {} })`);
    const { text } = await failureOf((await open(path, {})).add([newRecord()], signal));
    expect(text).toContain(`fetch failed: connect ECONNREFUSED ${new URL(url).host}`);
  });

  test('can be a class, and is let go when it ignores cancellation', async () => {
    const path = moduleOf(`class Deaf {
      #never = new Promise(() => {});
      #zone = 'a.test';
      needsZone = false;
      storedAt() { return this.#zone; }
      add() { return this.#never; }
      remove() {}
    }
    export default () => new Deaf();`);
    const provider = await open(path, {});
    expect([provider.needsZone, provider.storedAt('b.a.test')]).toEqual([false, 'a.test']);
    await expect(provider.add([], AbortSignal.timeout(20))).rejects.toThrow(/timeout/);
  });
});
