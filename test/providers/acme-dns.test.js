import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { failureOf, newRecord, open, recordFor, signal, useLab } from './fixtures.js';
import { startAcmeDns } from './stand-ins/acme-dns.js';

const lab = useLab();
const stored = (api) => JSON.parse(readFileSync(api.storage, 'utf8'));

test('registers each new domain once, privately, and names the CNAMEs to add', async () => {
  const api = await lab.standIn(startAcmeDns);
  const provider = await open('acme-dns', { ...api.credentials, ACME_DNS_ALLOWLIST: '::1/128' });
  const records = [newRecord(), newRecord()];
  const error = await failureOf(provider.add([...records, newRecord(records[0])], signal));
  expect(error.code).toBe('cname-required');
  for (const { domain } of records) {
    const { fulldomain, password, allowfrom } = stored(api)[domain];
    expect(error.text).toContain(`_acme-challenge.${domain}. CNAME ${fulldomain}.`);
    expect(error.text).not.toContain(password);
    expect(allowfrom).toEqual(['::1/128']);
  }
  expect(api.requests).toHaveLength(2);
  expect(statSync(api.storage).mode & 0o777).toBe(0o600);
});

test('keeps the accounts that were in the file', async () => {
  const api = await lab.standIn(startAcmeDns);
  recordFor(api);
  const before = stored(api);
  await failureOf((await open('acme-dns', api.credentials)).add([newRecord()], signal));
  expect(stored(api)).toMatchObject(before);
});

test("reads field names in any case, as lego's JSON reader does", async () => {
  const api = await lab.standIn(startAcmeDns);
  const record = recordFor(api);
  const text = readFileSync(api.storage, 'utf8');
  writeFileSync(api.storage, text.replace('fulldomain', 'FullDomain').replace('usern', 'Usern'));
  await (await open('acme-dns', api.credentials)).add([record], signal);
  expect(await lab.bind.txt(record.name)).toEqual([record.value]);
});

test('refuses a damaged file without quoting or replacing it', async () => {
  const api = await lab.standIn(startAcmeDns);
  writeFileSync(api.storage, '{"a.test": marked-secret');
  const error = await failureOf(open('acme-dns', api.credentials));
  expect(error.code).toBe('credentials-invalid');
  expect(error.text).not.toContain('marked');
});

test('keeps both values when the reply to the second is lost', async () => {
  const api = await lab.standIn(startAcmeDns);
  const first = recordFor(api);
  const second = newRecord(first);
  api.intercept((_, answer) => api.requests.length === 2 && answer() && 'drop');
  await (await open('acme-dns', api.credentials)).add([first, second], signal);
  expect(await lab.bind.txt(first.name)).toEqual([first.value, second.value].sort());
});

test('refuses three values for one account', async () => {
  const api = await lab.standIn(startAcmeDns);
  const record = recordFor(api);
  const provider = await open('acme-dns', api.credentials);
  const records = [record, newRecord(record), newRecord(record)];
  expect((await failureOf(provider.add(records, signal))).text).toContain('only two values');
});

test('takes an entry without fulldomain, and leaves it so when it saves another', async () => {
  const api = await lab.standIn(startAcmeDns);
  const record = recordFor(api);
  const entry = { ...stored(api)[record.domain], fulldomain: undefined };
  writeFileSync(api.storage, JSON.stringify({ [record.domain]: entry }));
  const provider = await open('acme-dns', api.credentials);
  await provider.add([record], signal);
  expect(await lab.bind.txt(record.name)).toEqual([record.value]);
  await failureOf(provider.add([newRecord()], signal));
  expect(stored(api)[record.domain]).toEqual(entry);
});
