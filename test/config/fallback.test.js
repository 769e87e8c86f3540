import { expect, test } from 'vitest';
import { createHost, NAME } from '../reconcile/support.js';

const [A, B] = ['https://127.0.0.1:1/dir', 'https://127.0.0.1:2/dir'];

test("a fallback inherits only the email, and is never the certificate's own server", async () => {
  const fallback = [{ server: B }, { server: A, profile: 'long' }, { server: B }];
  const defaults = { server: A, webroot: 'www', email: 'a@b.test', profile: 'short', fallback };
  const { config } = await createHost().open(
    {
      a: { domain: NAME },
      b: { domain: NAME, server: B },
      c: { domain: NAME, server: 'selfsigned' },
      d: { domain: NAME, fallback: null },
    },
    { defaults },
  );
  expect(config.certs.map((cert) => cert.fallback)).toEqual([
    [{ ca: { server: B, email: 'a@b.test' } }],
    [{ ca: { server: A, email: 'a@b.test' }, profile: 'long' }],
    undefined,
    undefined,
  ]);
});

test.each([
  [[{ server: 'selfsigned' }], /fallback.server: must be an ACME CA/],
  [[{ email: 'a@b.test' }], /fallback.server: is required/],
  [['zerossl'], /fallback: must be a mapping/],
])('the fallback %j is refused', async (fallback, message) => {
  const certs = { [NAME]: { server: A, webroot: 'www', fallback } };
  await expect(createHost().open(certs)).rejects.toThrow(message);
});
