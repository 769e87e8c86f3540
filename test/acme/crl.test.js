import { execFileSync } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { openCrlChecker } from '../../src/acme/crl.js';
import { certificateId } from '../../src/acme/renewal-info.js';
import { openFileStore } from '../../src/state/files.js';
import { CertkeepError } from '../../src/system/errors.js';
import { DAY } from '../../src/system/time.js';
import { readCrl } from '../../src/x509/crl.js';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';
import { testContext } from './support.js';

const served = { reply: undefined, count: 0 };
const server = http.createServer((request, response) => {
  served.count++;
  if (typeof served.reply === 'function') served.reply(request, response);
  else response.end(served.reply);
});
const EC = 'ec -pkeyopt ec_paramgen_curve:P-256';

/** A CA run by openssl, so that the CRLs come from another implementation. */
function opensslCa(keyKind = EC) {
  const cwd = tempDir();
  const openssl = (line) =>
    execFileSync('openssl', line.split(' '), { cwd, stdio: 'pipe', maxBuffer: 2 ** 26 });
  const config = '[ca]\ndefault_ca=x\n[x]\ndatabase=index\ndefault_md=sha256\n';
  writeFileSync(join(cwd, 'cnf'), `${config}[delta]\n2.5.29.27=critical,DER:02:01:01\n`);
  openssl(`req -x509 -newkey ${keyKind} -nodes -keyout key -out pem -subj /CN=ca`);
  const pem = readFileSync(join(cwd, 'pem'), 'utf8');
  const point = `crlDistributionPoints=URI:http://127.0.0.1:${server.address().port}/1.crl`;
  const leaf = `req -x509 -newkey ${EC} -nodes -keyout leaf -subj /CN=leaf -addext subjectAltName=DNS:a.test -CA pem -CAkey key`;
  return {
    pem,
    lastKey: () => readFileSync(join(cwd, 'leaf'), 'utf8'),
    chain: (serial) => openssl(`${leaf} -set_serial 0x${serial} -addext ${point}`) + pem,
    crl(serials, { options = '', form = 'DER' } = {}) {
      const row = (serial) =>
        `R\t400101000000Z\t200101000000Z\t${serial}\tunknown\t/CN=${serial}\n`;
      writeFileSync(join(cwd, 'index'), serials.map(row).join(''));
      openssl(`ca -config cnf -gencrl -cert pem -keyfile key -crldays 7 -out crl${options}`);
      return openssl(`crl -in crl -outform ${form}`);
    },
  };
}

let ca, good, revoked;
beforeAll(async () => {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  ca = opensslCa();
  [good, revoked] = [ca.chain('11'), ca.chain('87654321')];
});
afterAll(() => server.close().closeAllConnections());

/** Each check is a new run on the same state. */
function checking(reply) {
  Object.assign(served, { reply, count: 0 });
  const [stateDir, lines] = [tempDir(), []];
  const check = async (chain, days = 0) => {
    const checker = openCrlChecker(openFileStore(stateDir));
    const context = testContext({ now: () => Date.now() + days * DAY });
    const result = await checker.isRevoked(chain, context);
    lines.push(...context.lines);
    return result;
  };
  return { check, lines };
}

test('one fetch a day serves all certificates and runs', async () => {
  const { check } = checking(ca.crl(['87654321']));
  expect(await Promise.all([check(good), check(revoked)])).toEqual([false, true]);
  served.reply = ca.crl(['87654321', '11']);
  expect([await check(good, 0.9), served.count]).toEqual([false, 1]);
  expect([await check(good, 1.1), served.count]).toEqual([true, 2]);
});

test.each([
  ['31', 'replaced with a new key, even with reuseKey', false],
  ['32', 'kept', true],
])('with serial %s listed, issue has certificate 31 %s', async (listed, _, kept) => {
  served.reply = ca.crl([listed]);
  const cwd = tempDir();
  const live = join(cwd, 'state/a.test');
  writeConfig(cwd, { certs: { 'a.test': { server: 'selfsigned', reuseKey: true } } });
  mkdirSync(live, { recursive: true });
  writeFileSync(join(live, 'fullchain.pem'), ca.chain('31'));
  writeFileSync(join(live, 'key.pem'), ca.lastKey());
  const { status, stdout } = await certkeep(['issue', '--json'], { cwd });
  const [{ serial, reason }] = JSON.parse(stdout).certs;
  expect([status, serial === '31', reason === 'it was revoked']).toEqual([0, kept, !kept]);
  expect(readFileSync(join(live, 'key.pem'), 'utf8') === ca.lastKey()).toBe(kept);
});

test('a PEM list from an RSA issuer is read, also behind a redirect', async () => {
  const rsa = opensslCa('rsa:2048');
  const crl = rsa.crl(['22'], { form: 'PEM' });
  const { check } = checking(({ url }, response) =>
    url === '/moved' ? response.end(crl) : response.writeHead(302, { location: '/moved' }).end(),
  );
  expect(await check(rsa.chain('22'))).toBe(true);
});

test('a serial is found among a hundred thousand', async () => {
  const others = Array.from({ length: 100_000 }, (_, index) => String(10_000_000 + index));
  const { check } = checking(ca.crl([...others, '87654321']));
  expect([await check(revoked), await check(good)]).toEqual([true, false]);
});

test.each([
  ['signed by another key', () => opensslCa().crl(['11']), 'not signed by'],
  ['a delta list', () => ca.crl(['11'], { options: ' -crlexts delta' }), 'of a kind'],
  ['HTML', () => '<html>Sign in</html>', 'neither DER nor PEM'],
  ['missing', () => (_, response) => response.writeHead(404).end(), 'HTTP 404'],
  ['too large', () => Buffer.alloc(65 * 2 ** 20), 'limit of 64 MB'],
])('a list that is %s decides nothing, and is not fetched again that day', async (_, make, why) => {
  const { check, lines } = checking(make());
  expect([await check(good), await check(good), served.count]).toEqual([undefined, undefined, 1]);
  expect(lines).toEqual([expect.stringContaining(why)]);
});

test('a stale list still convicts, but no longer acquits', async () => {
  const { check } = checking(ca.crl(['87654321']));
  expect([await check(revoked, 8), await check(good, 8)]).toEqual([true, undefined]);
});

test('a replayed older list does not undo a revocation', async () => {
  const { check } = checking(ca.crl(['87654321']));
  await check(revoked);
  served.reply = ca.crl([], { options: ' -crl_lastupdate 20200101000000Z' });
  expect([await check(revoked, 2), served.count]).toEqual([true, 2]);
});

test('a certificate without a distribution point causes no request', async () => {
  expect([await checking('').check(ca.pem + ca.pem), served.count]).toEqual([undefined, 0]);
});

test('damage to a list is refused by name, and never changes what it says', () => {
  const [crl, issuer] = [ca.crl(['11', '22']), new X509Certificate(ca.pem)];
  const damage = fc.tuple(fc.nat(crl.length - 1), fc.nat(255), fc.nat(3));
  const property = fc.property(damage, ([at, byte, cut]) => {
    const data = Buffer.from(crl.subarray(0, cut === 0 ? at : crl.length));
    data[at] = byte;
    let serials;
    try {
      serials = [...readCrl(data, issuer).serials].map((serial) => serial.toString('hex'));
    } catch (error) {
      return error instanceof CertkeepError;
    }
    return serials.join() === '11,22';
  });
  expect(() => fc.assert(property, { seed: 5280, numRuns: 2000 })).not.toThrow();
});

test("a certificate's renewal id keeps the serial's leading zero", () => {
  expect(certificateId(revoked)).toMatch(/^[\w-]{27}\.AIdlQyE$/);
});
