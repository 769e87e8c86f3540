import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { createSite, useServers } from '../e2e/site.js';
import { NAME, expectHooksSawLivePair, served, serviceSettings } from './service.js';

const servers = useServers();
const NODE_OPTIONS = `--import ${new URL('kill-at.js', import.meta.url)}`;

test.each([
  ['a first issuance', false],
  ['a renewal', true],
])(
  '%s killed after any record is finished with one certificate',
  async (_, renewal) => {
    const site = await createSite(servers, {});
    const configure = (extraDomainNames) =>
      site.configure({ [NAME]: { extraDomainNames, ...serviceSettings(site.directory) } });
    configure([]);
    if (renewal) await site.issue();

    let step = 1;
    for (; ; step++) {
      if (!renewal) rmSync(site.path(''), { recursive: true, force: true });
      configure([`step${step}.example.test`]);
      servers.relay.reset();
      const killed = await site.run(['issue'], { env: { NODE_OPTIONS, KILL_AT: String(step) } });
      if (killed.signal !== 'SIGKILL') break;
      expect(served(site.directory)).toBeDefined();
      if (renewal) expect(site.isIssued(NAME)).toBe(true);

      await site.issue();
      expect(site.isIssued(NAME)).toBe(true);
      expect(site.names(NAME)).toContain(`DNS:step${step}.example.test`);
      // A request that the killed run had under way may be repeated, but for the same order.
      const finalized = servers.relay.requests.filter(({ kind }) => kind === 'finalize');
      expect(new Set(finalized.map(({ path }) => path)).size, `step ${step}`).toBe(1);
      expectHooksSawLivePair(site.directory, `after step ${step}`);
    }
    expect(step).toBeGreaterThan(6);
  },
  300_000,
);
