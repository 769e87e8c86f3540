// Names that hold few values, and name servers that the CA sees later than certkeep does.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { startBind, startPebble } from '../../pebble/servers.js';
import { createNameTurns } from '../../src/challenges/name-turns.js';
import { decodeMessage } from '../../src/dns/wire.js';
import { forwardTo, never, replyTo, startFakeServer } from '../dns/fake-server.js';
import { startHttpreq } from '../providers/stand-ins/lego.js';
import { json, publish, serve } from '../providers/stand-ins/server.js';
import { tempDir } from '../support/cli.js';
import { variablesOf } from './support.js';
import { expectIssued, wildcard } from './wildcards.js';

const labels = (prefix, length) => Array.from({ length }, (_, n) => `${prefix}${n}`);
const aliased = (names, alias) => names.map((name) => `_acme-challenge.${name} CNAME ${alias}`);
let bind, pebble;

beforeAll(async () => {
  const records = [
    ...aliased(labels('seq', 4), 'alias'),
    ...aliased(labels('many', 3), 'many-account'),
    ...aliased(labels('one', 2), 'one-account'),
  ];
  bind = await startBind({ zones: [{ name: 'example.test', records }] });
  pebble = await startPebble({ dnsAddress: bind.address });
});
afterAll(() => Promise.all([pebble.stop(), bind.stop()]));

/** acme-dns has two rows for an account, and overwrites the first of the oldest by whole seconds. */
async function startAccount(subdomain, domains) {
  const fulldomain = `${subdomain}.example.test`;
  const rows = [{ at: 0 }, { at: 0 }];
  const api = await serve(({ body }) => {
    const { txt } = JSON.parse(body);
    Object.assign(rows[rows[1].at < rows[0].at ? 1 : 0], {
      txt,
      at: Math.floor(Date.now() / 1000),
    });
    publish(
      bind,
      fulldomain,
      rows.flatMap((row) => row.txt ?? []),
    );
    return json(200, { txt });
  });
  onTestFinished(() => api.stop());
  const account = { username: 'user', password: 'dummy-password', subdomain, fulldomain };
  const storage = join(tempDir(), 'accounts.json');
  writeFileSync(
    storage,
    JSON.stringify(Object.fromEntries(domains.map((name) => [name, account]))),
  );
  const variables = { ACME_DNS_API_BASE: api.url, ACME_DNS_STORAGE_PATH: storage };
  return { pebble, dns: bind, dnsProvider: 'acme-dns', variables };
}

it('with RFC2136_SEQUENCE_INTERVAL, names and certificates use one alias in turn', async () => {
  const [a, b, c, d] = labels('seq', 4).map((label) => `${label}.example.test`);
  const variables = { ...variablesOf(bind), RFC2136_SEQUENCE_INTERVAL: '1' };
  const certs = { [a]: { extraDomainNames: [b] }, [c]: { extraDomainNames: [d] } };
  await expectIssued({ pebble, dns: bind, dnsProvider: 'rfc2136', variables }, certs);
  const changes = bind.output().match(/(adding|deleting)(?= an RR at '?alias\.example)/g);
  expect(changes).toEqual(Array(4).fill(['adding', 'deleting']).flat());
});

it('three wildcard certificates take turns on one acme-dns account', async () => {
  const domains = labels('many', 3).map((label) => `${label}.example.test`);
  const certs = Object.fromEntries(domains.map((domain) => [domain, wildcard(domain)]));
  await expectIssued(await startAccount('many-account', domains), certs);
});

it('the names of one certificate take turns on an acme-dns account', async () => {
  const [a, b] = labels('one', 2).map((label) => `${label}.example.test`);
  const certs = { [a]: { extraDomainNames: [`*.${a}`, b] } };
  await expectIssued(await startAccount('one-account', [a, b]), certs);
});

it('httpreq issues at its defaults when the CA sees the record a second later', async () => {
  const api = await startHttpreq(bind);
  onTestFinished(() => api.stop());
  let writtenAt = Infinity;
  const watched = await startFakeServer({
    udp(bytes) {
      if (decodeMessage(bytes).questions[0].type === 16)
        writtenAt = Math.min(writtenAt, Date.now());
      return forwardTo(bind)(bytes);
    },
  });
  const lagging = (bytes) =>
    Date.now() < writtenAt + 1000 ? replyTo(bytes) : forwardTo(bind)(bytes);
  const farSite = await startFakeServer({ udp: lagging, tcp: lagging });
  const ca = await startPebble({ dnsAddress: farSite.address });
  onTestFinished(() => ca.stop());
  const options = { pebble: ca, dns: watched, dnsProvider: 'httpreq', variables: api.credentials };
  await expectIssued({ ...options, dnsPropagationWait: undefined }, { 'late.example.test': {} });
});

describe('turns on names', () => {
  const claim = (name, share = 1) => ({ name, share, restMs: 0 });

  it('lets in as many orders as fit, and the next when one ends', async () => {
    const take = createNameTurns();
    const ends = await Promise.all(
      Array.from({ length: 10 }, () => take([claim('a', 0.1)], never)),
    );
    const events = [];
    const eleventh = take([claim('a', 0.1)], never).then(() => events.push('began'));
    await take([claim('b')], never);
    events.push('ended');
    ends[0]();
    await eleventh;
    expect(events).toEqual(['ended', 'began']);
  });

  it('holds no name while it waits for another, nor after an interruption', async () => {
    const take = createNameTurns();
    const endFirst = await take([claim('a')], never);
    const interrupt = new AbortController();
    const waiting = take([claim('b'), claim('a')], interrupt.signal);
    (await take([claim('b')], never))();
    interrupt.abort();
    await expect(waiting).rejects.toMatchObject({ name: 'AbortError' });
    endFirst();
    expect(await take([claim('a'), claim('b')], never)).toBeTypeOf('function');
  });
});
