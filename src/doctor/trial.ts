import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { openIssuers } from '../acme/issuers.js';
import type { Solver } from '../challenges/solver.js';
import { stagingTwin } from '../config/servers.js';
import type { CertSettings } from '../config/settings.js';
import { openFileStore } from '../state/files.js';
import type { Context } from '../system/context.js';
import { CertkeepError } from '../system/errors.js';
import { buildCsr } from '../x509/builder.js';
import { generateKey } from '../x509/keys.js';
import { checkPair } from '../x509/pair.js';

export interface Trials {
  run(cert: CertSettings, solver: Solver, context: Context): Promise<string>;
  close(): Promise<void>;
}

/** Whole orders with throw-away keys, on one throw-away account for each test service. */
export async function openTrials(chosenServer: string | undefined): Promise<Trials> {
  const stateDir = await mkdtemp(join(tmpdir(), 'certkeep-trial-'));
  const issuers = openIssuers({ store: openFileStore(stateDir), stateDir, acceptTerms: true });
  return {
    async run({ ca, domains, keyType, profile, ocspMustStaple }, solver, context) {
      const server = chosenServer ?? stagingTwin(ca.server);
      if (server === undefined) {
        throw new CertkeepError('no-staging', `no staging twin of ${ca.server} is known`, {
          hint: 'Name a test service with --trial-server.',
        });
      }
      const keyPem = await generateKey(keyType);
      const eab = server === ca.server ? ca.eab : undefined;
      const issuer = await issuers.issuerFor({ ...ca, server, eab });
      const csrPem = buildCsr({ keyPem, domains, mustStaple: ocspMustStaple });
      const request = { domains, profile, solver, csrPem, saveProgress: () => Promise.resolve() };
      checkPair({ keyPem, fullchainPem: await issuer.order(request, context) }, domains);
      return `${server} issued a certificate, which was thrown away`;
    },
    async close() {
      issuers.close();
      await rm(stateDir, { recursive: true, force: true });
    },
  };
}
