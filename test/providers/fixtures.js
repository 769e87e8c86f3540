import { createHash, randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach, expect, onTestFinished, vi } from 'vitest';
import { startBind } from '../../pebble/servers.js';
import { openProviders } from '../../src/challenges/providers.js';
import { loadCredentials } from '../../src/secrets/credentials.js';
import { silentLogger, systemClock } from '../../src/system/context.js';
import { ROOT, tempDir } from '../support/cli.js';
import { startAcmeDns } from './stand-ins/acme-dns.js';
import { startAzure } from './stand-ins/azuredns.js';
import { startCloudflare } from './stand-ins/cloudflare.js';
import { startDesec } from './stand-ins/desec.js';
import { startDigitalOcean } from './stand-ins/digitalocean.js';
import { startDuckDns } from './stand-ins/duckdns.js';
import { startGandi } from './stand-ins/gandiv5.js';
import { startGcloud } from './stand-ins/gcloud.js';
import { startHetzner } from './stand-ins/hetzner.js';
import { startInwx } from './stand-ins/inwx.js';
import { startHttpreq } from './stand-ins/lego.js';
import { startMetadata } from './stand-ins/metadata.js';
import { startOvh } from './stand-ins/ovh.js';
import { startPorkbun } from './stand-ins/porkbun.js';
import { startRoute53 } from './stand-ins/route53.js';

export const signal = new AbortController().signal;

/** The providers that speak HTTP, each with its stand-in and its variables' prefix. */
export const HOSTED = [
  ['cloudflare', startCloudflare, 'CLOUDFLARE'],
  ['route53', startRoute53, 'AWS'],
  ['inwx', startInwx, 'INWX'],
  ['porkbun', startPorkbun, 'PORKBUN'],
  ['hetzner', startHetzner, 'HETZNER'],
  ['duckdns', startDuckDns, 'DUCKDNS'],
  ['gandiv5', startGandi, 'GANDIV5'],
  ['ovh', startOvh, 'OVH'],
  ['digitalocean', startDigitalOcean, 'DO'],
  ['desec', startDesec, 'DESEC'],
  ['gcloud', startGcloud, 'GCE'],
  ['azuredns', startAzure, 'AZURE'],
  ['httpreq', startHttpreq, 'HTTPREQ'],
  ['acme-dns', startAcmeDns, 'ACME_DNS'],
];

/** A stand-in is not anycast and has no rate limit. */
const NO_WAITING = Object.fromEntries(
  HOSTED.flatMap(([, , prefix]) => [
    [`${prefix}_SETTLE_TIME`, '0'],
    [`${prefix}_REQUESTS_PER_SECOND`, '0'],
  ]),
);

/**
 * One BIND for the test file, and `standIn(start, options)` for a stand-in that lasts one test. The
 * metadata addresses lead to `lab.metadata`, and a test that leaves a request there fails.
 */
export function useLab() {
  const lab = {
    async standIn(start, options) {
      const api = await start(lab.bind, options);
      onTestFinished(() => api.stop());
      return { ...api, credentials: { ...NO_WAITING, ...api.credentials } };
    },
  };
  beforeAll(async () => {
    lab.bind = await startBind({ zones: ['example.test', 'other.test', 'duckdns.org'] });
    lab.metadata = await startMetadata();
  });
  beforeEach(() => {
    for (const [name, value] of Object.entries(lab.metadata.env)) vi.stubEnv(name, value);
  });
  afterEach(() => {
    vi.unstubAllEnvs();
    vi.restoreAllMocks();
    expect(lab.metadata.requests.splice(0)).toEqual([]);
  });
  afterAll(() => Promise.all([lab.bind.stop(), lab.metadata.stop()]));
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
  return providers.get(name, await credentialsFrom(variables, credentialFiles), log, tempDir());
}

/** Opens the provider for one certificate after another, all in one process. */
export function openMany(name) {
  const providers = openProviders();
  onTestFinished(() => providers.close());
  return async (variables) => providers.get(name, await credentialsFrom(variables), silentLogger);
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
  const { domain, zone } = newRecord({ zone: api.zone });
  return newRecord({ domain, zone, name: api.recordName?.(domain) });
}

/** The code of the error that `work` must end in, and all of it that a person would see. */
export async function failureOf(work) {
  const error = await work.then(
    () => expect.unreachable('it succeeded'),
    (reason) => reason,
  );
  return { code: error.code, retryAt: error.retryAt, text: `${error.message}\n${error.hint}` };
}

/** The example of docs/other-providers.md, saved as a module. */
export function documentedModule() {
  const page = readFileSync(join(ROOT, 'docs/other-providers.md'), 'utf8');
  return writeTemporary('my-dns.mjs', /```js\n(.*?)```/s.exec(page)[1]);
}
