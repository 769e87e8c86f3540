// What a daemon would know of three example certificates, and of ten thousand.
import { DAY, statusOf } from './support.js';

export const now = Date.UTC(2030, 0, 31, 12);
export const at = (days) => new Date(now + days * DAY).toISOString();

export const failing = (code, message, hint) => ({
  lastError: { code, message, hint, at: at(-0.05) },
  retryAt: at(0.2),
  needsAttention: true,
});

export const served = (address, ip, state = 'ok', error = null) => {
  return { address, ip, state, error, confirmed: state === 'stale' || state === 'down' };
};
export const watched = (...addresses) => ({
  watched: { at: at(-0.01), serial: '0a1b', addresses },
});
export const rehearsed = (...findings) => {
  const atRisk = findings.some(({ confirmed }) => confirmed);
  return { rehearsal: { at: at(-0.15), failures: atRisk ? 2 : 0, atRisk, findings } };
};

const BAD_KEY = failing(
  'dns-refused',
  '192.0.2.53:53 refused the DNS update: it has no TSIG key named "acme-key" (BADKEY)',
  'Check the name of the key in `environmentFile` against the DNS server.',
);
const LIMIT = 'the CA has issued too many certificates for example.net in the last 168 hours';
const HELD = {
  ...failing('rate-limited', LIMIT, 'Wait, and make experiments against a staging server.'),
  holds: [{ scope: 'domain', until: at(0.2), reason: LIMIT }],
};
const CAA = {
  check: 'caa',
  result: 'failed',
  code: 'caa-forbids',
  message: 'CAA at example.org does not allow this CA',
  hint: 'Add the record: example.org. CAA 0 issue "ca.example"',
  confirmed: true,
};

function staleAtOne(name) {
  const error = {
    code: 'verify-mismatch',
    message: `${name}:443 at 192.0.2.11 serves another certificate: serial 04f1, not serial 0a1b`,
    hint: 'Check that the service reads this certificate, and is in `reloadServices`.',
  };
  const address = `${name}:443`;
  return watched(served(address, '192.0.2.10'), served(address, '192.0.2.11', 'stale', error));
}

const event = (days, cert, event, message, code) => {
  return { at: now - days * DAY, cert, event, message, code };
};
const renewal = (days, cert) => [
  event(days, cert, 'hooks', 'done: reload nginx, verify'),
  event(days, cert, 'install', '0a1b, valid until 2030-04-22 12:00 UTC'),
  event(days, cert, 'order', 'Example CA issued 0a1b, because it was due'),
];

export function snapshotOf(certs, history = []) {
  return { now, host: 'web1.example.com', certs, unread: 0, unsentNotifications: 0, history };
}

export function three() {
  const www = 'www.example.com';
  const certs = [
    statusOf(www, now, 81, {
      domains: [www, 'example.com'],
      ...watched(served(`${www}:443`, '192.0.2.10'), served(`${www}:443`, '2001:db8::10')),
      ...rehearsed(),
    }),
    statusOf('api.example.com', now, 4.5, { notBefore: at(-1.5), renewAt: at(1.5) }),
    statusOf('example.org', now, 19, {
      state: 'due',
      domains: ['*.example.org', 'example.org'],
      failures: 4,
      ...BAD_KEY,
      ...watched(served('example.org:443', '192.0.2.10')),
    }),
  ];
  const { message, code } = BAD_KEY.lastError;
  const history = [event(0.05, 'example.org', 'error', message, code), ...renewal(9, www)];
  return snapshotOf(certs, history);
}

/** One certificate for each thing that the page can say. */
export function oneOfEach() {
  return [
    statusOf('old.example.com', now, -2, { state: 'expired', failures: 31, ...BAD_KEY }),
    statusOf('shop.example.com', now, 70, {
      ...staleAtOne('shop.example.com'),
      needsAttention: true,
    }),
    statusOf('new.example.net', now, 1, { state: 'placeholder', renewAt: null, ...HELD }),
    statusOf('blog.example.org', now, 41, { ...rehearsed(CAA), needsAttention: true }),
    statusOf('brands.example.com', now, 84, {
      domains: ['brands.example.com', 'gone.example.net'],
      missingNames: ['gone.example.net'],
      fallback: true,
      issuer: 'Second Example CA',
      needsAttention: true,
    }),
    statusOf('due.example.com', now, 29.9, { state: 'due' }),
    statusOf('spare.example.com', now, 30.6, { fallback: true, issuer: 'Second Example CA' }),
  ];
}

/** `held` of them wait for a limit of the CA's. */
export function tenThousand(held = 0) {
  const special = oneOfEach();
  const certs = Array.from({ length: 10_000 - special.length }, (_, index) => {
    const name = `site${index}.example.net`;
    if (index < held) return statusOf(name, now, 20 + index / 1000, { state: 'due', ...HELD });
    // Uneven, as a fleet is that has grown in bursts.
    const daysLeft = 30.1 + 59.8 * ((index * 0.618034) % 1) ** (index % 3 ? 1 : 0.4);
    return statusOf(name, now, index % 11 ? daysLeft : 47 + (index % 2), {
      domains: index % 4 ? [name] : [name, `www.${name}`],
      ...watched(served(`${name}:443`, '192.0.2.10')),
      ...rehearsed(),
    });
  });
  const history = certs.slice(-33).flatMap(({ name }, i) => renewal((i + 1) / 200, name));
  return snapshotOf([...certs, ...special], history);
}
