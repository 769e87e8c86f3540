// Two CAs, each a Pebble behind a relay, for an engine in this process whose clock the test moves.
import { X509Certificate } from 'node:crypto';
import { afterAll, beforeAll, beforeEach } from 'vitest';
import { problem, startBind, startPebble, startRelay } from '../../pebble/servers.js';
import { dnsChallenge } from '../e2e/site.js';
import { createHost } from './support.js';

export function useCas(count = 1) {
  const lab = { cas: [] };
  beforeAll(async () => {
    lab.bind = await startBind();
    while (lab.cas.length < count) {
      const pebble = await startPebble({ dnsAddress: lab.bind.address });
      const relay = await startRelay(pebble);
      const settings = { server: relay.directoryUrl, serverCaFile: relay.caFile };
      lab.cas.push({ pebble, relay, settings });
    }
  });
  beforeEach(() => lab.cas.forEach(({ relay }) => relay.reset()));
  afterAll(() => {
    const servers = lab.cas.flatMap(({ pebble, relay }) => [relay, pebble]);
    return Promise.all([...servers, lab.bind].map((server) => server.stop()));
  });

  /** Each `start` is a new process on the same state directory. */
  lab.host = (defaults) => {
    const host = createHost();
    const common = { ...lab.cas[0].settings, ...dnsChallenge(lab.bind), ...defaults };
    host.start = (certs) => host.open(certs, { defaults: common });
    host.leaf = (name) => new X509Certificate(host.live('fullchain.pem', name));
    return host;
  };
  return lab;
}

export const certsUnder = (domain, count, settings = {}) =>
  Object.fromEntries(Array.from({ length: count }, (_, i) => [`n${i}.${domain}`, settings]));

export const namesOf = ({ payload }) => payload.identifiers.map(({ value }) => value);

export const ordersAt = ({ requests }) => requests.filter(({ kind }) => kind === 'newOrder');

export const refusedAt = ({ requests }) => requests.filter(({ status }) => status === 429);

/** A refusal as Let's Encrypt words it. */
export function limited(detail, fragment, seconds) {
  const link = fragment ? `: see https://letsencrypt.org/docs/rate-limits/#${fragment}` : '';
  return problem(429, 'rateLimited', detail + link, { 'retry-after': String(seconds) });
}

export const takeDown = (relay) => relay.intercept(() => problem(503, 'serverInternal', 'down'));

export const withAction = (results, wanted) => results.filter(({ action }) => action === wanted);
