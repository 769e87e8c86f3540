// Hundreds of first certificates in one run, and how hard that presses the CA.
import { certkeep } from './clients.js';
import { formatSeconds, measure, printTable, printTarget } from './measure.js';

const SIZES = [100, 1000];
const SLACK = 1.2;

/** What Let's Encrypt takes from one address: requests a second, and the burst. */
const LIMITS = {
  directory: { rate: 40, burst: 40 },
  newNonce: { rate: 20, burst: 10 },
  newAccount: { rate: 5, burst: 15 },
  newOrder: { rate: 300, burst: 200 },
  renewalInfo: { rate: 1000, burst: 100 },
  others: { rate: 250, burst: 125 },
};

function mostInOneSecond(times) {
  let first = 0;
  return times.reduce((most, time, index) => {
    while (time - times[first] >= 1000) first++;
    return Math.max(most, index - first + 1);
  }, 0);
}

/** How many of the requests a token bucket would have refused. */
function refused(times, { rate, burst }) {
  let tokens = burst;
  return times.filter((time, index) => {
    tokens = Math.min(burst, tokens + ((time - (times[index - 1] ?? time)) / 1000) * rate);
    if (tokens < 1) return true;
    tokens--;
    return false;
  }).length;
}

function ratesOf(requests, count) {
  const groupOf = ({ kind }) => (Object.hasOwn(LIMITS, kind) ? kind : 'others');
  return Object.entries(LIMITS).map(([group, limit]) => {
    const times = requests.filter((request) => groupOf(request) === group).map(({ at }) => at);
    return {
      Requests: group,
      Certificates: count,
      Sent: times.length,
      'Most in a second': mostInOneSecond(times),
      'Limit (burst)': `${limit.rate} (${limit.burst})`,
      Over: refused(times, limit),
    };
  });
}

export async function bulk(lab, { sizes = SIZES }) {
  const [results, rates] = [[], []];
  for (const count of sizes) {
    const sample = await measure(lab.relay, () => certkeep(lab).obtain(lab.newNames(count)));
    results.push({ count, ...sample });
    rates.push(...ratesOf(lab.relay.requests, count).filter(({ Sent }) => Sent > 0));
  }
  printTable(
    'Hundreds of certificates by HTTP-01',
    results.map(({ count, seconds, cpu, requests }) => ({
      Certificates: count,
      Time: formatSeconds(seconds),
      CPU: formatSeconds(cpu),
      'Requests each': (requests / count).toFixed(2),
    })),
  );
  printTable("Their requests, beside Let's Encrypt's limits", rates);
  const [small, large] = [results[0], results.at(-1)];
  const limit = (SLACK * large.count) / small.count;
  printTarget(`Time for ${large.count} ÷ for ${small.count}`, large.seconds / small.seconds, limit);
  printTarget(
    'Requests over a limit',
    rates.reduce((sum, { Over }) => sum + Over, 0),
    0,
  );
}
