import { describe, expect, test } from 'vitest';
import { providerContract } from '../../providers/index.js';
import { openProviders } from '../../src/challenges/providers.js';
import { variablesOf } from '../challenges/support.js';
import { documentedModule, HOSTED, useLab } from './fixtures.js';
import { startExampleHost } from './stand-ins/example-host.js';
import { startExec, startHttpreq } from './stand-ins/lego.js';

const lab = useLab();

const startPrimary = (bind) => ({
  credentials: variablesOf(bind),
  refusedCredentials: { RFC2136_TSIG_SECRET: btoa('marked-secret') },
  stop() {},
});

const SUBJECTS = [
  ...HOSTED.map(([name, start]) => ({ title: name, name, start })),
  { title: 'rfc2136', name: 'rfc2136', start: startPrimary },
  { title: 'httpreq in RAW mode', name: 'httpreq', start: startHttpreq, options: { raw: true } },
  { title: 'exec', name: 'exec', start: startExec },
  { title: 'exec in RAW mode', name: 'exec', start: startExec, options: { raw: true } },
  { title: "the manual's own provider", start: startExampleHost },
];

describe.each(SUBJECTS)('$title', ({ name, start, options }) => {
  test.each(providerContract)('$name', async ({ run }) => {
    const api = await lab.standIn(start, options);
    const factory = ({ credentials, log }) =>
      openProviders().get(name ?? documentedModule(), { ...credentials, digest: '' }, log);
    await run({ zone: 'example.test', ...api, factory, lookUp: lab.bind.txt });
  });
});

describe('the contract itself', () => {
  function inMemory(faults) {
    const values = new Set();
    const factory = ({ credentials }) => ({
      async add(records, signal) {
        if (!faults.deaf) signal.throwIfAborted();
        const key = credentials.get('KEY');
        if (key !== 'right') throw new Error(faults.talkative ? `bad key ${key}` : 'bad key');
        for (const { value } of records) {
          if (faults.replaces) values.clear();
          values.add(value);
        }
      },
      async remove(records) {
        if (faults.sweeps) values.clear();
        for (const { value } of records) {
          if (!values.delete(value) && faults.strict) throw new Error('no such record');
        }
      },
    });
    const keys = { credentials: { KEY: 'right' }, refusedCredentials: { KEY: 'wrong' } };
    return { ...keys, factory, zone: 'a.test', lookUp: async () => [...values], settleSeconds: 0 };
  }

  test.each([
    ['replaces', 'holds two values'],
    ['sweeps', "stranger's value"],
    ['strict', 'remove twice'],
    ['deaf', 'cancelled'],
    ['talkative', 'refused credentials'],
  ])('catches a provider with the fault "%s"', async (fault, title) => {
    const { run } = providerContract.find(({ name }) => name.includes(title));
    await run(inMemory({}));
    await expect(run(inMemory({ [fault]: true }))).rejects.toThrow();
  });
});
