// Where Caddy's and Vault's ACME servers go their own ways.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { checkPair, splitChain } from '../../src/x509/pair.js';
import { eventually, tempDir } from '../support/cli.js';
import { failureOf, hurriedClock, usePrivateCa } from './support.js';

function testAccountKey(lab) {
  test('cannot change an account key, and certkeep names the way round', async () => {
    const host = lab.host();
    await host.order();
    const error = await failureOf(host.issuers.rotateAccountKey(host.ca, host.context));
    expect(error.hint).toContain('regenerate --account');
    checkPair(await host.order());
  });
}

describe('Caddy', () => {
  const lab = usePrivateCa('caddy');
  testAccountKey(lab);

  test('is asked again for a challenge whose answer came late', async () => {
    const host = lab.host();
    const hasFailed = () => host.context.lines.join().includes('asking again');
    const present = async (list) => void eventually(hasFailed).then(() => lab.solver.present(list));
    checkPair(await host.order({ solver: { ...lab.solver, present } }));
    expect(hasFailed()).toBe(true);
  });

  test("leaves a failed challenge pending, and certkeep gives that challenge's error", async () => {
    const host = lab.host({ now: hurriedClock() });
    const domains = ['one.example.test', 'two.example.test'];
    const solver = { ...lab.solver, present: async () => {} };
    const error = await failureOf(host.order({ domains, solver }));
    expect(error).toMatchObject({ code: 'validation-failed', failedNames: domains });
    expect(error.message).toMatch('could not connect');
    expect(host.progress.at(-1)).toEqual({ url: undefined, challenges: [] });
  });
});

describe('Vault', () => {
  const lab = usePrivateCa('vault');
  testAccountKey(lab);

  test('sends an intermediate under two roots, and the whole chain is kept', async () => {
    const { api, mount } = lab.server;
    const { directoryUrl: server } = await mount('sub');
    await mount('second');
    const subject = { common_name: 'intermediate', key_type: 'ec', ttl: '2400h' };
    const { csr } = await api('sub/intermediate/generate/internal', subject);
    const chain = [];
    for (const root of ['pki', 'second']) {
      const signed = await api(`${root}/root/sign-intermediate`, { csr, ...subject });
      const bundle = { pem_bundle: `${signed.certificate}\n${signed.issuing_ca}` };
      const { imported_issuers: imported } = await api('sub/issuers/import/cert', bundle);
      chain.push(...imported);
    }
    await api(`sub/issuer/${chain[0]}`, { manual_chain: chain });
    await api('sub/config/issuers', { default: chain[0] });
    const pair = await lab.host({ server }).order();
    expect(checkPair(pair).issuer).toBe('intermediate');
    expect(splitChain(pair.fullchainPem)).toHaveLength(5);
  });

  test('goes on with an account whose spent binding has left the settings', async () => {
    const { directoryUrl: server } = await lab.server.mount('bound', { eab: true });
    const { id: kid, key } = await lab.server.api('bound/acme/new-eab', {});
    const hmacKeyFile = join(tempDir(), 'hmac');
    writeFileSync(hmacKeyFile, key, { mode: 0o600 });
    const bound = lab.host({ server, eab: { kid, hmacKeyFile } });
    await bound.order();
    const plain = lab.host({ server, stateDir: bound.stateDir });
    checkPair(await plain.order());
    expect(await plain.account()).toEqual(await bound.account());
    expect((await failureOf(lab.host({ server }).order())).code).toBe('eab-required');
  });
});
