import type { ProviderDescription } from '../description.js';
import { prefixed, seconds, timing, ttl } from '../description.js';

const update = prefixed('RFC2136', 'DNSUPDATE');

export const rfc2136: ProviderDescription = {
  title: 'RFC 2136 dynamic update',
  met: 'BIND',
  settleSeconds: 0,
  requires: [['RFC2136_NAMESERVER']],
  variables: [
    { names: update('NAMESERVER'), about: 'The primary server, as `host` or `host:port`' },
    { names: update('TSIG_KEY'), about: "The TSIG key's name" },
    { names: update('TSIG_SECRET'), about: "The key's secret, in base64", secret: true },
    { names: update('TSIG_ALGORITHM'), about: "The key's algorithm; `hmac-sha1` if not set" },
    { names: update('TSIG_FILE'), about: 'A key file from `tsig-keygen`, in place of those three' },
    seconds(update('DNS_TIMEOUT'), 'Seconds to wait for the server', 10),
    ttl(update, 120),
    ...timing(update, 60, 2),
  ],
};
