import { rmSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { createPlaceholder } from '../../src/x509/placeholder.js';
import { eventually } from '../support/cli.js';
import { createHost, NAME, serve, serveLive, verifyingHost } from './support.js';

const DAEMON = { mode: 'daemon' };

test('a service that hangs holds up no other service', async () => {
  const host = createHost();
  writeFileSync(host.path('stuck.sh'), host.gate('stuck'));
  const certs = { 'a.test': { reloadServices: ['stuck'] }, [NAME]: { reloadServices: ['web'] } };
  const ended = [];
  const running = (await host.open(certs)).runAll({ onResult: ({ name }) => ended.push(name) });
  await eventually(() => ended.length > 0 && host.hasBegun('stuck'));
  expect(ended).toEqual([NAME]);
  host.release('stuck');
  await running;
});

test('certificates that name two services in opposite orders reload each once', async () => {
  const host = createHost();
  const certs = {
    'a.test': { reloadServices: ['x', 'y'] },
    [NAME]: { reloadServices: ['y', 'x'] },
  };
  await (await host.open(certs)).runAll();
  expect(host.lines('calls').sort()).toEqual(['x', 'y']);
});

test('two processes that find the same reload pending make it once', async () => {
  const host = createHost();
  writeFileSync(host.path('web.sh'), host.gate('web'));
  const first = (await host.open({ [NAME]: { reloadServices: ['web'] } })).run();
  await eventually(() => host.hasBegun('web'));
  const seen = [];
  const second = (await host.open()).run({ ...DAEMON, onStatus: (status) => seen.push(status) });
  await eventually(() => seen.some(({ hooksPending }) => hooksPending));
  host.release('web');
  for (const { error } of [await first, await second]) expect(error).toBeUndefined();
  expect(host.lines('calls')).toEqual(['web']);
});

test("a reload that ends late does not clear a newer pair's hooks", async () => {
  const host = createHost();
  writeFileSync(host.path('web.sh'), host.gate('web'));
  const broken = host.path('broken');
  const certs = { [NAME]: { postRun: `test ! -e ${broken}`, reloadServices: ['web'] } };
  const first = (await host.open(certs)).run();
  await eventually(() => host.hasBegun('web'));
  writeFileSync(broken, '');
  const second = await host.open();
  expect((await second.run({ force: true })).error.code).toBe('hook-failed');
  host.release('web');
  await first;
  expect(await second.status()).toMatchObject({ hooksPending: true });
  rmSync(broken);
  await second.run();
  expect(host.lines('calls')).toEqual(['web', 'web']);
});

test.each(['{"pending":', '{"pending": 7}'])(
  'the damaged host record %s owes every hook, each time',
  async (text) => {
    const host = createHost();
    const postRun = `echo postRun >> ${host.path('calls')}`;
    const { run } = await host.open({ [NAME]: { postRun, reloadServices: ['web'] } });
    await run();
    for (let round = 0; round < 2; round++) {
      writeFileSync(host.record('host'), text);
      expect((await run()).action).toBe('deployed');
    }
    expect((await run()).action).toBe('none');
    expect(host.lines('calls').join(' ')).toBe('postRun web postRun web postRun web');
  },
);

test("changed settings end a hook's back-off, but going back to failed ones does not", async () => {
  const host = createHost();
  const tryWith = async (end) => {
    const postRun = `echo x >> ${host.path('calls')}; ${end}`;
    return (await host.open({ [NAME]: { postRun } })).run(DAEMON);
  };
  for (const end of ['false', 'false', 'exit 2', 'false']) await tryWith(end);
  expect(host.lines('calls')).toHaveLength(2);
  expect(await tryWith('true')).toMatchObject({ action: 'deployed' });
});

describe('with verify', () => {
  test('a service that stays down is reported, and not restarted again', async () => {
    const { host, port, run } = await verifyingHost({ verifyTimeout: 0.1 });
    for (let round = 0; round < 3; round++) {
      expect((await run()).error.code).toBe('verify-unreachable');
    }
    await serveLive(host, port);
    expect((await run()).status).toMatchObject({ hooksPending: false, lastError: null });
    expect(host.lines('calls')).toEqual(['app']);
  });

  test('a service that comes up with the wrong certificate gets its hooks again', async () => {
    const { host, port, run } = await verifyingHost({ verifyTimeout: 0.1 });
    await run();
    const old = await createPlaceholder({ domains: [NAME], keyType: 'ec256', now: host.now });
    const server = await serve(port, old.keyPem, old.fullchainPem);
    const running = run();
    await eventually(() => host.lines('calls').length === 2);
    server.setSecureContext({ key: host.live('key.pem'), cert: host.live('fullchain.pem') });
    expect((await running).error).toBeUndefined();
  });

  test('a restart that failed is not repeated for a service that has the certificate', async () => {
    const { host, port, run } = await verifyingHost();
    writeFileSync(host.path('app.sh'), 'exit 1');
    expect((await run()).error.code).toBe('reload-failed');
    await serveLive(host, port);
    expect((await run()).error).toBeUndefined();
    expect(host.lines('calls')).toEqual(['app']);
  });

  test("one service's address does not excuse another's failed reload", async () => {
    const { host, port, run } = await verifyingHost({ reloadServices: ['mail'] });
    writeFileSync(host.path('mail.sh'), 'exit 1');
    await run();
    await serveLive(host, port);
    rmSync(host.path('mail.sh'));
    expect((await run()).error).toBeUndefined();
    expect(host.lines('calls')).toEqual(['mail', 'app', 'mail']);
  });
});
