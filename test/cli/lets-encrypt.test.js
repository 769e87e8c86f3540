// `check` opens no connection, so these configs may name Let's Encrypt.
import { expect, test } from 'vitest';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';

async function warningsFor(certs) {
  const defaults = { server: 'letsencrypt', webroot: 'webroot' };
  const config = writeConfig(tempDir(), { acceptTerms: true, defaults, certs });
  const { status, stdout, stderr } = await certkeep(['-c', config, 'check', '--json']);
  expect(status, stderr).toBe(0);
  const { warnings = [] } = JSON.parse(stdout);
  return warnings.map(({ cert, message, hint }) => `${cert}: ${message}. ${hint}`);
}

test("check warns of what Let's Encrypt always refuses, and names the option", async () => {
  const many = Array.from({ length: 25 }, (_, index) => `n${index}.example.test`);
  const warnings = await warningsFor({
    a: { domain: 'a.example.test', ocspMustStaple: true },
    b: { domain: '192.0.2.1' },
    c: { domain: '10.1.2.3', extraDomainNames: ['nas.lan'], profile: 'shortlived' },
    d: {
      domain: '*.example.test',
      extraDomainNames: ['www.example.test'],
      listenDNS: ':5353',
      webroot: null,
    },
    e: { domain: 'example.test', extraDomainNames: many, profile: 'tlsserver' },
    f: {
      ...{ domain: 'f.example.test', ocspMustStaple: true, server: 'https://127.0.0.1/dir' },
      fallback: [{ server: 'letsencrypt' }],
    },
  });
  expect(warnings).toEqual(
    [
      /^a: .*Must-Staple.*`ocspMustStaple`/,
      /^b: .*192\.0\.2\.1.*`profile: shortlived`/,
      /^c: .*not public: 10\.1\.2\.3, nas\.lan/,
      /^d: .*wildcard that covers it: www\.example\.test/,
      /^e: .*more than 25 names/,
      /^f: .*Must-Staple/,
    ].map((pattern) => expect.stringMatching(pattern)),
  );
});

test('check is silent about what it takes, and about other CAs', async () => {
  const certs = {
    a: { domain: '192.0.2.1', profile: 'shortlived' },
    b: { domain: 'nas.lan', ocspMustStaple: true, server: 'https://127.0.0.1/dir' },
  };
  expect(await warningsFor(certs)).toEqual([]);
});
