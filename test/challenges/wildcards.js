import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { certkeep, tempDir, writeConfig } from '../support/cli.js';
import { environmentFileOf } from './support.js';

/** A wildcard and its apex, as a config's entry. */
export const wildcard = (domain) => ({ domain, extraDomainNames: [`*.${domain}`] });

/** Runs `issue`, with `dns` as the only DNS server, and expects each certificate from Pebble. */
export async function expectIssued({ pebble, dns, variables, ...options }, certs) {
  const directory = tempDir();
  const defaults = {
    server: pebble.directoryUrl,
    serverCaFile: pebble.caFile,
    dnsResolver: dns.address,
    dnsPropagationWait: 0,
    environmentFile: environmentFileOf(variables),
    ...options,
  };
  const config = writeConfig(directory, { acceptTerms: true, defaults, certs });
  const run = await certkeep(['-v', '-c', config, 'issue']);
  expect(run.status, run.stderr).toBe(0);
  for (const name of Object.keys(certs)) {
    const leaf = new X509Certificate(readFileSync(join(directory, 'state', name, 'cert.pem')));
    expect(leaf.issuer).toContain('Pebble');
  }
  return { ...run, stateDir: join(directory, 'state') };
}
