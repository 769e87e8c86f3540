// The rows in which certkeep runs beside its peers.
import { RELEASE, whyNoRelease } from '../test/release/build.js';
import { copyLineage } from './certbot-lineages.js';
import { byDns, caddy, certbot, certkeep, ensureCertbotPlugin, lego, released } from './clients.js';
import { DNS_LAG_SECONDS } from './lab.js';
import { formatSeconds, measure, printTable, printTarget, summarize } from './measure.js';

const MANY = 30;

// Each of these prepares one round, and resolves with the work to be timed.
const fromNothing = (client) => (lab, count) => {
  const [instance, names] = [client(lab), lab.newNames(count)];
  return () => instance.obtain(names);
};

const withAccount = (client) => async (lab, count) => {
  const instance = client(lab);
  await instance.obtain(lab.newNames(1));
  return () => instance.obtain(lab.newNames(count));
};

const wildcard = (client, settings) => (lab) => {
  if (client === certbot) ensureCertbotPlugin();
  const instance = client(lab, settings);
  return () => instance.obtainWildcard(lab.newNames(1)[0]);
};

const nothingDue = (client) => async (lab, count) => {
  const instance = client(lab);
  const [first, ...others] = lab.newNames(count);
  await instance.obtain([first]);
  if (client === certbot) copyLineage(instance.directory, first, others);
  else await instance.obtain(client === lego ? others : [first, ...others]);
  return () => instance.renew([first, ...others]);
};

const listening = (lab) =>
  certkeep(lab, { challenge: { listenHTTP: `127.0.0.1:${lab.pebble.httpPort}` } });

const lagging = (client) => (lab) => client(lab, { challenge: byDns(lab, lab.laggingDns) });

/**
 * certkeep comes first in each row. A `slow` client runs `once`, and only with `--all`; one that
 * `listens` needs the HTTP-01 port. Work that is `repeatable` is prepared only once.
 */
export const COMPARISONS = {
  first: {
    title: 'First certificate, new account',
    certificates: 1,
    target: { peer: 'lego', ratio: 1.5, requests: 10 },
    clients: [
      { name: 'certkeep', prepare: fromNothing(certkeep) },
      { name: RELEASE, prepare: fromNothing(released) },
      { name: 'certkeep, listenHTTP', prepare: fromNothing(listening), listens: true },
      { name: 'lego', prepare: fromNothing(lego) },
      { name: 'Caddy', prepare: fromNothing(caddy), listens: true },
      { name: 'certbot', prepare: fromNothing(certbot) },
    ],
  },
  many: {
    title: 'By HTTP-01',
    certificates: MANY,
    target: { peer: 'lego', ratio: 0.6, requests: 7.5 },
    clients: [
      // Both start with an account, because five legos without one would each register their own.
      { name: 'certkeep', prepare: withAccount(certkeep) },
      { name: RELEASE, prepare: withAccount(released) },
      { name: 'lego', prepare: withAccount(lego) },
      { name: 'Caddy', prepare: fromNothing(caddy), listens: true, slow: true },
      { name: 'certbot', prepare: fromNothing(certbot), slow: true },
    ],
  },
  dns: {
    title: `DNS takes ${DNS_LAG_SECONDS} s`,
    certificates: MANY,
    target: { seconds: 2 * DNS_LAG_SECONDS },
    clients: [
      { name: 'certkeep', prepare: fromNothing(lagging(certkeep)) },
      { name: RELEASE, prepare: fromNothing(lagging(released)), once: true },
    ],
  },
  wildcard: {
    title: 'Wildcard and apex by rfc2136',
    certificates: 1,
    target: { peer: 'certbot, tuned', ratio: 0.4 },
    clients: [
      { name: 'certkeep', prepare: wildcard(certkeep) },
      { name: RELEASE, prepare: wildcard(released) },
      { name: 'certbot, tuned', prepare: wildcard(certbot, { tuned: true }) },
      { name: 'lego, tuned', prepare: wildcard(lego, { tuned: true }) },
      { name: 'certbot', prepare: wildcard(certbot), slow: true },
      { name: 'lego', prepare: wildcard(lego), slow: true },
    ],
  },
  idle: {
    title: 'Nothing due',
    certificates: MANY,
    repeatable: true,
    target: { peer: 'certbot', ratio: 0.25, requests: 0 },
    clients: [
      { name: 'certkeep', prepare: nothingDue(certkeep) },
      { name: RELEASE, prepare: nothingDue(released) },
      { name: 'certbot', prepare: nothingDue(certbot) },
      { name: 'lego', prepare: nothingDue(lego) },
    ],
  },
};

/** The clients take turns, so that a busy moment on the machine falls on them all. */
async function collect(row, lab, { rounds, all, count }) {
  const entries = row.clients
    .filter(({ slow }) => all || !slow)
    .filter(({ name }) => name !== RELEASE || !whyNoRelease())
    .map((client) => ({ ...client, samples: [] }));
  for (let round = 0; round < rounds; round++) {
    for (const entry of entries.filter(({ slow, once = slow }) => !once || round === 0)) {
      if (round === 0 || !row.repeatable) entry.work = await entry.prepare(lab, count);
      const timed = () => measure(lab.relay, entry.work);
      entry.samples.push(await (entry.listens ? lab.withFreeHttpPort(timed) : timed()));
    }
  }
  return entries.map(({ name, samples }) => ({ name, ...summarize(samples) }));
}

export async function compare(row, lab, options) {
  const count = row.certificates === 1 ? 1 : (options.sizes?.[0] ?? row.certificates);
  const results = await collect(row, lab, { ...options, count });
  const [ours] = results;
  const requestsEach = ({ requests }) => Number((requests / count).toFixed(2));
  printTable(
    count === 1 ? row.title : `${row.title}, ${count} certificates`,
    results.map((result) => ({
      Client: result.name,
      Best: formatSeconds(result.best),
      Median: formatSeconds(result.median),
      CPU: formatSeconds(result.cpu),
      'Requests each': requestsEach(result),
      'certkeep ÷ best': (ours.best / result.best).toFixed(2),
      '÷ median': (ours.median / result.median).toFixed(2),
    })),
  );
  const { peer, ratio, seconds, requests } = row.target;
  const theirs = results.find(({ name }) => name === peer);
  if (seconds) printTarget('Median seconds', ours.median, seconds);
  if (peer) printTarget(`Best time against ${peer}`, ours.best / theirs.best, ratio);
  if (requests !== undefined) printTarget('Requests each', requestsEach(ours), requests);
}
