import { X509Certificate } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { problem } from '../../pebble/relay.js';
import { fetchDirectory } from '../../src/acme/connection.js';
import { certificateId } from '../../src/acme/renewal-info.js';
import { DAY, HOUR, MINUTE } from '../../src/system/time.js';
import { generateKey } from '../../src/x509/keys.js';
import { checkPair, issuerNameOf, splitChain } from '../../src/x509/pair.js';
import { eventually } from '../support/cli.js';
import { failureOf, first, loseReply, rewriting, useLab } from './support.js';

const lab = useLab({ env: { PEBBLE_ALTERNATE_ROOTS: '1' } });
const requestsOf = (kind) => lab.relay.requests.filter((request) => request.kind === kind);

describe('an order', () => {
  test('takes eight requests besides its polls, on one connection', async () => {
    await lab.host().order();
    const kinds = lab.relay.requests.map(({ kind }) => kind).filter((kind) => kind !== 'order');
    expect(kinds.join(' ')).toBe(
      'directory newNonce newAccount newOrder authorization challenge finalize certificate',
    );
    expect(lab.relay.connections).toBe(1);
  });

  test('is on record before its answers go up, and again once they are down', async () => {
    const host = lab.host();
    const present = (list) => {
      expect(host.progress).toEqual([{ url: expect.any(String), challenges: list }]);
      return lab.solver.present(list);
    };
    await host.order({ solver: { ...lab.solver, present } });
    expect(host.progress.at(-1)).toEqual({ url: host.progress[0].url, challenges: [] });
    expect(lab.answers.size).toBe(0);
  });

  test("that fails validation gives the CA's words, cleans up and is forgotten", async () => {
    const host = lab.host();
    const present = (list) => lab.solver.present([{ ...list[0], keyAuthorization: 'wrong' }]);
    const request = { domains: ['bad.example.test'], solver: { ...lab.solver, present } };
    const error = await failureOf(host.order(request));
    expect(error.code).toBe('validation-failed');
    expect(error.message).toMatch(/bad\.example\.test: .*wrong/);
    expect(lab.answers.size).toBe(0);
    expect(host.progress.at(-1)).toEqual({ url: undefined, challenges: [] });
  });

  test('succeeds when its answers cannot be removed, and keeps them on record', async () => {
    const host = lab.host();
    const cleanUp = () => Promise.reject(new Error('no luck'));
    checkPair(await host.order({ solver: { ...lab.solver, cleanUp } }));
    expect(host.progress.at(-1).challenges).toHaveLength(1);
    expect(host.context.lines.join()).toMatch(/warn: could not remove.*no luck/);
  });

  test('for a wildcard names the challenges that the CA offers', async () => {
    const error = await failureOf(lab.host().order({ domains: ['*.example.test'] }));
    expect(error.message).toMatch(/does not offer http-01 for \*.example.test, only: .*dns-01/);
  });

  test('takes the preferred chain, or the default if there is none such', async () => {
    const host = lab.host();
    const rootName = async (index) =>
      issuerNameOf(new X509Certificate(await lab.pebble.rootPem(index)));
    const topOf = async (preferredChain) => {
      const { fullchainPem } = await host.order({ preferredChain });
      return issuerNameOf(new X509Certificate(splitChain(fullchainPem).at(-1)));
    };
    expect(await topOf(await rootName(1))).toBe(await rootName(1));
    expect(await topOf('No such root')).toBe(await rootName(0));
  });

  test('carries its profile, and is not placed for an unknown one', async () => {
    lab.relay.profiles = ['default'];
    const host = lab.host();
    await host.order({ profile: 'default' });
    expect((await failureOf(host.order({ profile: 'long' }))).hint).toMatch('default');
    expect(requestsOf('newOrder').map(({ payload }) => payload.profile)).toEqual(['default']);
  });

  test('contacts nobody until the terms are accepted', async () => {
    const error = await failureOf(lab.host({ acceptTerms: false }).order());
    expect(error.code).toBe('terms-not-accepted');
    expect(lab.relay.requests).toEqual([]);
  });
});

describe('resuming', () => {
  const domains = ['resumed.example.test'];
  const slow = (retryAfter) => (body, reply) => {
    body.status = 'processing';
    return { headers: { ...reply.headers, 'retry-after': retryAfter } };
  };

  test('polls as Retry-After says', async () => {
    lab.relay.intercept(rewriting('finalize', slow('1')));
    await lab.host().order();
    expect(requestsOf('order').at(-1).at - requestsOf('finalize')[0].at).toBeGreaterThan(990);
  });

  test('takes up an order that stays processing, after a restart', async () => {
    lab.relay.intercept(rewriting('finalize', slow('3600')));
    const [host, keyPem] = [lab.host(), await generateKey('ec256')];
    const error = await failureOf(host.order({ domains, keyPem }));
    expect(error.code).toBe('order-timeout');
    expect(error.retryAt).toBeGreaterThan(Date.now() + HOUR / 2);
    const resumeUrl = host.progress.at(-1).url;
    checkPair(await lab.host({ stateDir: host.stateDir }).order({ domains, keyPem, resumeUrl }));
    expect([lab.relay.count('newOrder'), lab.relay.count('finalize')]).toEqual([1, 1]);
  });

  test('takes up an interrupted order, whose answers came down', async () => {
    const [host, stop] = [lab.host(), new AbortController()];
    const hang = lab.relay.intercept(first('challenge', () => new Promise(() => {})));
    const failure = failureOf(host.order({ domains, signal: stop.signal }));
    await eventually(() => lab.relay.count('challenge') > 0);
    stop.abort();
    expect((await failure).name).toBe('AbortError');
    expect(lab.answers.size).toBe(0);
    hang();
    checkPair(await host.order({ domains, resumeUrl: host.progress.at(-1).url }));
    expect(lab.relay.count('newOrder')).toBe(1);
  });

  test('orders anew if the earlier order is gone, or for another key or other names', async () => {
    const host = lab.host();
    await host.order({ domains });
    const { url } = host.progress.at(-1);
    checkPair(await host.order({ domains, resumeUrl: `${url}x` }), domains);
    checkPair(await host.order({ domains, resumeUrl: url }), domains);
    checkPair(await host.order({ domains: ['b.example.test'], resumeUrl: url }));
    expect(lab.relay.count('newOrder')).toBe(4);
  });
});

describe('a faulty CA', () => {
  test.each(['directory', 'newAccount', 'newOrder', 'challenge', 'finalize', 'certificate'])(
    'may lose its reply to %s',
    async (kind) => {
      lab.relay.intercept(first(kind, loseReply));
      expect(checkPair(await lab.host().order()).selfSigned).toBe(false);
      expect(lab.relay.count(kind)).toBe(2);
    },
  );

  test('may give nonces for HEAD alone', async () => {
    lab.relay.intercept(first('newNonce', () => ({ status: 405 })));
    await lab.host().order();
    expect(requestsOf('newNonce').map(({ method }) => method)).toEqual(['GET', 'HEAD']);
  });

  test('may reject twelve nonces in a row, and fail for a moment', async () => {
    lab.relay.intercept(first('newOrder', () => problem(400, 'badNonce', 'stale'), 12));
    lab.relay.intercept(first('finalize', () => ({ status: 502, body: '<html>oops</html>' })));
    const busy = problem(429, 'rateLimited', 'busy', { 'retry-after': '1' });
    lab.relay.intercept(first('challenge', () => busy));
    checkPair(await lab.host().order());
    const nonces = lab.relay.requests.flatMap((request) => request.protected?.nonce ?? []);
    expect(new Set(nonces).size).toBe(nonces.length);
    expect(lab.relay.count('newNonce')).toBe(1);
  });

  test.each([
    [429, 'rateLimited', 'rate-limited', () => String((3 * DAY) / 1000)],
    [503, 'serverInternal', 'ca-unavailable', () => new Date(Date.now() + 3 * DAY).toUTCString()],
  ])('is left alone after a %i with a distant Retry-After', async (status, type, code, when) => {
    const reply = problem(status, type, 'come back\u001b[2J later', { 'retry-after': when() });
    lab.relay.intercept(({ kind }) => kind === 'newOrder' && reply);
    const error = await failureOf(lab.host().order());
    expect(error).toMatchObject({ code, message: expect.stringContaining('come back [2J later') });
    expect(Math.round((error.retryAt - Date.now()) / DAY)).toBe(3);
    expect(lab.relay.count('newOrder')).toBe(1);
  });

  const answering = (kind, body) => first(kind, () => ({ status: 200, body }));
  const setToken = (body) => body.challenges.forEach((one) => (one.token = '../../x'));
  test.each([
    ['an HTML directory', 'ca-bad-reply', answering('directory', '<html>Sign in</html>')],
    ['an HTML authorization', 'ca-bad-reply', answering('authorization', '<html></html>')],
    ['two megabytes', 'too-large', answering('authorization', 'x'.repeat(2 ** 21))],
    ['an empty certificate', 'download-failed', answering('certificate', '')],
    ['a token with ../', 'ca-bad-reply', rewriting('authorization', setToken)],
    ['an unknown status', 'ca-bad-reply', rewriting('newOrder', (o) => void (o.status = 'odd'))],
    [
      'a name that was not ordered',
      'ca-bad-reply',
      rewriting('authorization', (body) => void (body.identifier.value = 'else.example.test')),
    ],
    [
      'a URL without TLS',
      'ca-bad-reply',
      rewriting('directory', (d) => void (d.newOrder = d.newOrder.replace('https', 'http'))),
    ],
  ])('gets a clear error for %s', async (_fault, code, interceptor) => {
    lab.relay.intercept(interceptor);
    expect((await failureOf(lab.host().order())).code).toBe(code);
    expect(lab.answers.size).toBe(0);
  });

  test('is not trusted without its root', async () => {
    const codeWith = async (serverCaFile) =>
      (await failureOf(lab.host({ serverCaFile }).order())).code;
    expect(await codeWith(undefined)).toBe('tls-untrusted');
    expect(await codeWith(`${lab.relay.caFile}.missing`)).toBe('ca-file-unusable');
  });
});

describe('renewal information', () => {
  const [start, end] = [Date.UTC(2040, 0, 1), Date.UTC(2040, 0, 3)];

  test.each([
    [1, MINUTE],
    [7200, 2 * HOUR],
    [9_999_999, DAY],
  ])('gives the window, and clamps a Retry-After of %i', async (retryAfter, wait) => {
    lab.relay.renewalInfo = { start, end, retryAfter, explanationURL: 'https://ca.test/why' };
    const host = lab.host();
    const { fullchainPem } = await host.order();
    const context = { ...host.context, clock: { now: () => 1000 } };
    expect(await (await host.issuer()).renewalWindow(fullchainPem, context)).toEqual({
      start,
      end,
      nextCheckAt: 1000 + wait,
      explanationUrl: 'https://ca.test/why',
    });
  });

  test('may be unknown for a certificate, and refused when it runs backwards', async () => {
    lab.relay.renewalInfo = () => undefined;
    const host = lab.host();
    const [issuer, { fullchainPem }] = [await host.issuer(), await host.order()];
    expect(await issuer.renewalWindow(fullchainPem, host.context)).toBe('unknown');
    lab.relay.renewalInfo = { start: end, end: start };
    const error = await failureOf(issuer.renewalWindow(fullchainPem, host.context));
    expect(error.code).toBe('ca-bad-reply');
  });

  test.each([
    [409, 'alreadyReplaced'],
    [403, 'unauthorized'],
  ])('"replaces" is dropped once after a %i', async (status, type) => {
    lab.relay.renewalInfo = true;
    const host = lab.host();
    const { fullchainPem } = await host.order();
    lab.relay.reset();
    lab.relay.intercept(({ payload }) => payload?.replaces && problem(status, type, 'no'));
    await host.order({ replacesPem: fullchainPem });
    const sent = requestsOf('newOrder').map(({ payload }) => payload.replaces);
    expect(sent).toEqual([certificateId(fullchainPem), undefined]);
  });

  test('"replaces" is dropped when the CA fails to find that certificate with a 500', async () => {
    lab.relay.renewalInfo = true;
    const host = lab.host();
    const { fullchainPem } = await host.order();
    lab.relay.reset();
    const unknown = problem(500, 'serverInternal', 'no order for the given certificate');
    lab.relay.intercept(({ payload }) => payload?.replaces && unknown);
    await host.order({ replacesPem: fullchainPem });
    const sent = requestsOf('newOrder').map(({ payload }) => payload.replaces);
    expect([...new Set(sent)]).toEqual([certificateId(fullchainPem), undefined]);
  });
});

describe('revocation', () => {
  async function revoke(host, pair, reason) {
    await (await host.issuer()).revoke(pair, reason, host.context);
    const { Status, Reason } = await lab.pebble.certStatus(checkPair(pair).serial);
    return [Status, Reason, requestsOf('revokeCert').at(-1).protected.kid ? 'account' : 'key'];
  }

  test('is signed by the account', async () => {
    const host = lab.host();
    expect(await revoke(host, await host.order(), 'superseded')).toEqual(['Revoked', 4, 'account']);
  });

  test.each(['ec256', 'ec384', 'rsa2048'])('is signed by a compromised %s key', async (keyType) => {
    const host = lab.host();
    const pair = await host.order({ keyType });
    expect(await revoke(host, pair, 'keyCompromise')).toEqual(['Revoked', 1, 'key']);
  });

  test("falls back on the key for another account's certificate", async () => {
    const [pair, host] = [await lab.host().order(), lab.host()];
    await host.order();
    expect(await revoke(host, pair, 'superseded')).toEqual(['Revoked', 4, 'key']);
  });
});

test("the directory comes with its meta and the CA's clock", async () => {
  const { ca, context } = lab.host();
  const { meta, date } = await fetchDirectory(ca, context);
  expect(meta.termsOfService).toEqual(expect.any(String));
  expect(Math.abs(date - Date.now())).toBeLessThan(HOUR);
});
