import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { accountIdOf, importAccount, saveAccount } from '../../src/acme/account-store.js';
import { problem } from '../../pebble/relay.js';
import { generateKey } from '../../src/x509/keys.js';
import { tempDir } from '../support/cli.js';
import { failureOf, first, loseReply, useLab } from './support.js';

describe('an account', () => {
  const lab = useLab();
  const syncContact = async (host) => (await host.issuer()).syncContact(host.context);

  async function registered(settings) {
    const host = lab.host(settings);
    await host.order();
    lab.relay.reset();
    return { host, before: await host.account() };
  }

  test('is registered once for eleven certificates in two runs', async () => {
    const stateDir = tempDir();
    const hosts = [lab.host({ stateDir }), lab.host({ stateDir })];
    await Promise.all(Array.from({ length: 11 }, (_, index) => hosts[index % 2].order()));
    expect(lab.relay.count('newAccount')).toBe(1);
  });

  test('has its key saved before registering, and keeps it after a failure', async () => {
    const host = lab.host();
    lab.relay.intercept(first('newAccount', () => problem(400, 'invalidContact', 'no')));
    expect((await failureOf(host.order())).code).toBe('contact-refused');
    const { keyPem } = await host.account();
    await host.order();
    expect(await host.account()).toMatchObject({ keyPem, url: expect.any(String) });
  });

  test('follows a changed or removed email with one request, and otherwise makes none', async () => {
    const { host, before } = await registered({ email: 'old@example.test' });
    await syncContact(host);
    expect(lab.relay.requests).toEqual([]);
    for (const email of ['new@example.test', 'new@example.test', undefined, undefined]) {
      await syncContact(lab.host({ stateDir: host.stateDir, email }));
    }
    const posts = lab.relay.requests.filter(({ method }) => method === 'POST');
    const contacts = posts.map(({ payload }) => payload.contact);
    expect(contacts).toEqual([['mailto:new@example.test'], []]);
    expect((await host.account()).url).toBe(before.url);
  });

  test.each([
    ['unknown to the CA', ({ url }) => `${url}ffff`],
    ["another key's", async () => (await registered()).before.url],
    ["another server's", () => 'https://ca.test/account/1'],
  ])('is looked up by key when its URL is %s', async (_case, wrongUrl) => {
    const { host, before } = await registered();
    await saveAccount(host.store, host.ca, { ...before, url: await wrongUrl(before) });
    await host.order();
    expect(await host.account()).toEqual(before);
    expect(lab.relay.count('newAccount')).toBe(1);
  });

  test('is registered again, with its RSA key, when the CA has forgotten it', async () => {
    const [host, keyPem] = [lab.host(), await generateKey('rsa2048')];
    const url = new URL('/my-account/ffff', host.ca.server).href;
    await importAccount(host.store, { ca: host.ca, keyPem, url });
    await host.order();
    expect((await host.account()).keyPem).toBe(keyPem);
    expect((await host.account()).url).not.toBe(url);
  });

  test('is not repaired over and over', async () => {
    const { host } = await registered();
    lab.relay.intercept(({ kind }) => kind === 'newOrder' && problem(403, 'unauthorized', 'no'));
    expect((await failureOf(host.order())).code).toBe('ca-refused');
    expect([lab.relay.count('newAccount'), lab.relay.count('newOrder')]).toEqual([1, 1]);
  });

  test.each(['{"keyPem": "-----BEG', '[]', '{"keyPem": "x"}'])(
    'is replaced when its file holds %s',
    async (text) => {
      const { host, before } = await registered();
      const file = join(host.stateDir, '.certkeep/accounts', `${accountIdOf(host.ca)}.json`);
      writeFileSync(file, text);
      await host.order();
      expect((await host.account()).url).not.toBe(before.url);
      expect(host.context.lines.join()).toMatch('warn: the stored account is corrupt');
    },
  );

  test('can be imported by key alone, but not over another', async () => {
    const { before } = await registered();
    const host = lab.host();
    await importAccount(host.store, { ca: host.ca, keyPem: before.keyPem });
    await importAccount(host.store, { ca: host.ca, keyPem: await generateKey('ec256') });
    await host.order();
    expect(await host.account()).toEqual(before);
  });

  test.each([
    ['arrives', () => undefined],
    ['is lost', loseReply],
  ])("gets a new key when the CA's reply %s", async (_case, interceptor) => {
    const { host, before } = await registered();
    lab.relay.intercept(first('keyChange', interceptor));
    await host.issuers.rotateAccountKey(host.ca, host.context);
    await host.order();
    const after = await host.account();
    expect(after).toEqual({ url: before.url, keyPem: expect.any(String) });
    expect(after.keyPem).not.toBe(before.keyPem);
  });

  test.each([
    ['before', false],
    ['after', true],
  ])('survives a rotation that ends %s the CA has changed the key', async (_case, changed) => {
    const { host, before } = await registered();
    const stop = new AbortController();
    const interrupt = async (_request, forward, response) => {
      if (changed) await forward();
      stop.abort();
      response.destroy();
    };
    lab.relay.intercept(first('keyChange', interrupt));
    const context = { ...host.context, signal: stop.signal };
    await failureOf(host.issuers.rotateAccountKey(host.ca, context));
    await lab.host({ stateDir: host.stateDir }).order();
    const after = await host.account();
    expect([after.url, after.keyPem !== before.keyPem]).toEqual([before.url, changed]);
  });

  test('once deactivated says so, here and elsewhere, until it is replaced', async () => {
    const { host, before } = await registered();
    const elsewhere = lab.host();
    await importAccount(elsewhere.store, { ca: host.ca, ...before });
    await host.issuers.deactivateAccount(host.ca, host.context);
    for (const one of [host, elsewhere]) {
      const error = await failureOf(one.order());
      expect(error.code).toBe('account-deactivated');
      expect(error.hint).toMatch('regenerate --account');
    }
    await host.issuers.replaceAccount(host.ca, host.context);
    await host.order();
    expect((await host.account()).url).not.toBe(before.url);
  });

  test('stays in use when its replacement is refused', async () => {
    const { host, before } = await registered();
    lab.relay.intercept(first('newAccount', () => problem(429, 'rateLimited', 'too many')));
    await failureOf(host.issuers.replaceAccount(host.ca, host.context));
    await host.order();
    expect(await host.account()).toMatchObject(before);
  });
});

describe('external account binding', () => {
  const lab = useLab({ eab: true });

  function hostWith(hmacKey) {
    const hmacKeyFile = join(tempDir(), 'hmac');
    writeFileSync(hmacKeyFile, `${hmacKey}\r\n`, { mode: 0o600 });
    return lab.host({ eab: { kid: lab.pebble.eab.kid, hmacKeyFile } });
  }

  test('registers an account of its own, and neither logs nor stores the key', async () => {
    const host = hostWith(lab.pebble.eab.hmacKey);
    await host.order();
    const record = await host.store.get('accounts', accountIdOf(host.ca));
    expect(JSON.stringify([record, host.context.lines])).not.toMatch(lab.pebble.eab.hmacKey);
    expect(accountIdOf(host.ca)).not.toBe(accountIdOf({ server: host.ca.server }));
  });

  test('is asked for when the CA requires it', async () => {
    expect((await failureOf(lab.host().order())).code).toBe('eab-required');
  });

  test.each([Buffer.alloc(32, 'wrong').toString('base64url'), 'key = secret'])(
    'names the option when the key is wrong (%#)',
    async (key) => {
      const error = await failureOf(hostWith(key).order());
      expect(error.code).toBe('eab-refused');
      expect(error.message).not.toContain(key);
    },
  );
});
