import { createHash, randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, onTestFinished, vi } from 'vitest';
import { startBind } from '../../pebble/servers.js';
import { openProviders } from '../../src/challenges/providers.js';
import { loadCredentials } from '../../src/secrets/credentials.js';
import { silentLogger, systemClock } from '../../src/system/context.js';
import { ROOT, tempDir } from '../support/cli.js';
import { startAcmeDns } from './stand-ins/acme-dns.js';
import { startCloudflare } from './stand-ins/cloudflare.js';
import { startInwx } from './stand-ins/inwx.js';
import { startHttpreq } from './stand-ins/lego.js';
import { startRoute53 } from './stand-ins/route53.js';

export const signal = new AbortController().signal;

/** The providers that speak HTTP, each with its stand-in and its variables' prefix. */
export const HOSTED = [
  ['cloudflare', startCloudflare, 'CLOUDFLARE'],
  ['route53', startRoute53, 'AWS'],
  ['inwx', startInwx, 'INWX'],
  ['httpreq', startHttpreq, 'HTTPREQ'],
  ['acme-dns', startAcmeDns, 'ACME_DNS'],
];

/** One BIND for the test file, and `standIn(start, options)` for a stand-in that lasts one test. */
export function useLab() {
  const lab = {
    async standIn(start, options) {
      const api = await start(lab.bind, options);
      onTestFinished(() => api.stop());
      return api;
    },
  };
  beforeAll(async () => {
    lab.bind = await startBind({ zones: ['example.test', 'other.test'] });
  });
  afterEach(() => {
    vi.unstubAllEnvs();
    vi.restoreAllMocks();
  });
  afterAll(() => lab.bind.stop());
  return lab;
}

export function writeTemporary(name, text) {
  const path = join(tempDir(), name);
  writeFileSync(path, text, { mode: 0o600 });
  return path;
}

export function environmentFile(variables) {
  const set = Object.entries(variables).filter(([, value]) => value !== undefined);
  return writeTemporary('dns.env', set.map(([name, value]) => `${name}='${value}'\n`).join(''));
}

export function credentialsFrom(variables, credentialFiles = {}) {
  const sources = { environmentFile: environmentFile(variables), credentialFiles };
  return loadCredentials(sources, { clock: systemClock, log: silentLogger, signal });
}

/** Opens a provider as certkeep does, from a credentials file. */
export async function open(name, variables, { credentialFiles, log = silentLogger } = {}) {
  const providers = openProviders();
  onTestFinished(() => providers.close());
  return providers.get(name, await credentialsFrom(variables, credentialFiles), log);
}

export function newRecord(fields = {}) {
  const { zone = 'example.test', domain = `host-${randomBytes(4).toString('hex')}.${zone}` } =
    fields;
  const token = randomBytes(16).toString('base64url');
  const keyAuthorization = `${token}.thumbprint`;
  const value = createHash('sha256').update(keyAuthorization).digest('base64url');
  const name = fields.name ?? `_acme-challenge.${domain}`;
  return { name, zone, value, domain, token, keyAuthorization };
}

/** A record that this stand-in is ready for. */
export function recordFor(api) {
  const { domain } = newRecord();
  return newRecord({ domain, name: api.recordName?.(domain) });
}

/** The code of the error that `work` must end in, and all of it that a person would see. */
export async function failureOf(work) {
  const error = await work.then(
    () => expect.unreachable('it succeeded'),
    (reason) => reason,
  );
  return { code: error.code, retryAt: error.retryAt, text: `${error.message}\n${error.hint}` };
}

/** The example of docs/own-provider.md, saved as a module. */
export function documentedModule() {
  const page = readFileSync(join(ROOT, 'docs/own-provider.md'), 'utf8');
  return writeTemporary('my-dns.mjs', /```js\n(.*?)```/s.exec(page)[1]);
}
