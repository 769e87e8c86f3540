import type { ProviderDescription } from '../description.js';
import { prefixed, seconds, sequenceInterval, timing, ttl } from '../description.js';

const update = prefixed('RFC2136', 'DNSUPDATE');

const GSS = ['REALM', 'USERNAME', 'PASSWORD', 'KEYTAB_FILE'].flatMap((part) => [
  ...update(`TSIG_GSS_${part}`),
  `DNSUPDATE_RFC3645_${part}`,
]);
const NO_GSS = 'Use a TSIG key, or exec with `nsupdate -g`.';

export const rfc2136: ProviderDescription = {
  title: 'RFC 2136 dynamic update',
  met: 'BIND, Knot and PowerDNS',
  settleSeconds: 0,
  ignored: Object.fromEntries([
    ...GSS.map((name) => [name, NO_GSS] as const),
    ...update('TIMEOUT').map((name) => [name, 'Use RFC2136_PROPAGATION_TIMEOUT.'] as const),
  ]),
  requires: [['RFC2136_NAMESERVER']],
  variables: [
    { names: update('NAMESERVER'), about: 'The primary server, as `host` or `host:port`' },
    { names: update('TSIG_KEY'), about: "The TSIG key's name" },
    { names: update('TSIG_SECRET'), about: "The key's secret, in base64", secret: true },
    { names: update('TSIG_ALGORITHM'), about: "The key's algorithm; `hmac-sha1` if not set" },
    { names: update('TSIG_FILE'), about: 'A key file from `tsig-keygen`, in place of those three' },
    {
      names: update('ZONES'),
      about: 'The zones to choose from, with commas, in place of a search',
    },
    sequenceInterval(update),
    seconds(update('DNS_TIMEOUT'), 'Seconds to wait for the server', 10),
    ttl(update, 120),
    ...timing(update, 60, 2),
  ],
};
