import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Credentials, DnsProvider, DnsProviderFactory, TxtRecord } from './provider.js';

export interface ContractSubject {
  factory: DnsProviderFactory;
  /** A zone in which the test may write at random `_acme-challenge` names. */
  zone: string;
  credentials: Record<string, string>;
  /** Variables that, laid over `credentials`, make the DNS host refuse. */
  refusedCredentials: Record<string, string>;
  /** The TXT values at a name, read without the provider's help. */
  lookUp(name: string): Promise<string[]>;
  /** Where a domain's record goes, if not at `_acme-challenge.DOMAIN`. */
  recordName?(domain: string): Promise<string>;
  /** For hosts such as acme-dns, where old values are pushed out and never deleted. */
  cannotRemove?: boolean;
  /** How long a change may take to show in `lookUp`. Default 10. */
  settleSeconds?: number;
}

export interface ContractCase {
  name: string;
  /** Rejects if the provider breaks the contract. */
  run(subject: ContractSubject): Promise<void>;
}

interface Trial {
  subject: ContractSubject;
  /** Two values for one fresh name. */
  records: [TxtRecord, TxtRecord];
  signal: AbortSignal;
  open: (overrides?: Record<string, string>) => Promise<DnsProvider>;
  expectValues: (expected: TxtRecord[]) => Promise<void>;
}

const CASE_DEADLINE_MS = 600_000;

function credentialsOf(variables: Record<string, string>): Credentials {
  return {
    get: (...names) => names.map((name) => variables[name]).find(Boolean),
    source: () => 'the contract test',
    declared: () => variables,
  };
}

async function freshRecords(subject: ContractSubject): Promise<Trial['records']> {
  const domain = `contract-${randomBytes(6).toString('hex')}.${subject.zone}`;
  const name = (await subject.recordName?.(domain)) ?? `_acme-challenge.${domain}`;
  const record = (): TxtRecord => {
    const token = randomBytes(32).toString('base64url');
    const keyAuthorization = `${token}.${randomBytes(32).toString('base64url')}`;
    const value = createHash('sha256').update(keyAuthorization).digest('base64url');
    return { name, zone: subject.zone, value, domain, token, keyAuthorization };
  };
  return [record(), record()];
}

async function settle(
  subject: ContractSubject,
  name: string,
  expected: TxtRecord[],
): Promise<void> {
  const wanted = expected.map((record) => record.value).sort();
  const deadline = performance.now() + (subject.settleSeconds ?? 10) * 1000;
  for (;;) {
    const found = [...(await subject.lookUp(name))].sort();
    if (found.join() === wanted.join() || performance.now() > deadline) {
      assert.deepEqual(found, wanted, `${name} has [${found.join()}], not [${wanted.join()}]`);
      return;
    }
    await sleep(200);
  }
}

function contractCase(name: string, check: (trial: Trial) => Promise<void>): ContractCase {
  const run = async (subject: ContractSubject): Promise<void> => {
    const opened: DnsProvider[] = [];
    const records = await freshRecords(subject);
    const signal = AbortSignal.timeout(CASE_DEADLINE_MS);
    const open: Trial['open'] = async (overrides) => {
      const credentials = credentialsOf({ ...subject.credentials, ...overrides });
      const log = { debug: () => undefined, warn: () => undefined };
      const provider = await subject.factory({ credentials, log });
      opened.push(provider);
      return provider;
    };
    const expectValues: Trial['expectValues'] = (values) =>
      settle(subject, records[0].name, values);
    try {
      await check({ subject, records, signal, open, expectValues });
    } finally {
      // Tidying up must not hide the case's own verdict.
      await Promise.allSettled(opened.slice(0, 1).map(async (p) => p.remove(records, signal)));
      await Promise.allSettled(opened.map(async (provider) => provider.close?.()));
    }
  };
  return { name, run };
}

/** A provider that declares one value per name is never given two at once. */
function fitting(records: TxtRecord[], provider: DnsProvider): TxtRecord[] {
  return records.slice(0, provider.maxValuesPerName);
}

/** What certkeep relies on in a provider. Hand each case to any test runner. */
export const providerContract: readonly ContractCase[] = [
  contractCase('holds two values at one name', async ({ subject, signal, ...trial }) => {
    const provider = await trial.open();
    const records = fitting(trial.records, provider);
    await provider.add(records, signal);
    await trial.expectValues(records);
    await provider.remove(records, signal);
    await trial.expectValues(subject.cannotRemove ? records : []);
  }),

  contractCase(
    "leaves a stranger's value alone",
    async ({ subject, records, signal, ...trial }) => {
      const [ours, theirs] = records;
      const [provider, stranger] = [await trial.open(), await trial.open()];
      await stranger.add([theirs], signal);
      await provider.add([ours], signal);
      const both = fitting(records, provider);
      await trial.expectValues(both);
      await provider.remove([ours], signal);
      await trial.expectValues(subject.cannotRemove ? both : both.slice(1));
    },
  ),

  contractCase('can add twice and remove twice', async ({ subject, signal, ...trial }) => {
    const provider = await trial.open();
    const records = fitting(trial.records, provider);
    await provider.add(records, signal);
    await provider.add(records, signal);
    await trial.expectValues(records);
    await provider.remove(records, signal);
    await provider.remove(records, signal);
    await trial.expectValues(subject.cannotRemove ? records : []);
  }),

  contractCase('removes what an earlier run left', async ({ subject, signal, ...trial }) => {
    const earlier = await trial.open();
    const records = fitting(trial.records, earlier);
    await earlier.add(records, signal);
    await trial.expectValues(records);
    await (await trial.open()).remove(records, signal);
    await trial.expectValues(subject.cannotRemove ? records : []);
  }),

  contractCase('writes nothing once cancelled, and works afterwards', async (trial) => {
    const [cancelled, wanted] = trial.records;
    const provider = await trial.open();
    await assert.rejects(async () => provider.add([cancelled], AbortSignal.abort()));
    await provider.add([wanted], trial.signal);
    await trial.expectValues([wanted]);
  }),

  contractCase('fails on refused credentials without showing them', async (trial) => {
    const { refusedCredentials } = trial.subject;
    const attempt = async (): Promise<void> => {
      await (await trial.open(refusedCredentials)).add(trial.records, trial.signal);
    };
    await assert.rejects(attempt, (error: Error & { hint?: string }) => {
      const shown = `${error.message} ${error.hint ?? ''}`;
      for (const [name, value] of Object.entries(refusedCredentials)) {
        const isPath = /_(PATH|FILE)$/.test(name);
        assert.ok(isPath || !shown.includes(value), `the error shows the value of ${name}`);
      }
      return true;
    });
    await trial.expectValues([]);
  }),
];
