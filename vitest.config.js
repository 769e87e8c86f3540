import { defineConfig } from 'vitest/config';
import { swapsForVitest } from './scripts/swaps.js';

// The tests talk to loopback alone, whatever proxy, config or credentials the caller has set.
const INHERITED = /^((https?|all|no)_proxy$|AWS_|CLOUDFLARE_|CF_|INWX_|RFC2136_|DNSUPDATE_|SOPS_)/i;
for (const name of Object.keys(process.env)) {
  if (INHERITED.test(name)) delete process.env[name];
}
for (const name of ['CERTKEEP_CONFIG', 'NODE_EXTRA_CA_CERTS', 'NOTIFY_SOCKET']) {
  delete process.env[name];
}

export default defineConfig({
  plugins: [swapsForVitest],
  test: {
    include: ['test/**/*.test.js'],
    globalSetup: ['test/support/temporary-root.js'],
    env: { AWS_EC2_METADATA_DISABLED: 'true' },
    maxWorkers: 2,
    testTimeout: 120_000,
    hookTimeout: 120_000,
  },
});
