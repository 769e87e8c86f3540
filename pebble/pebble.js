import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { accepts, freePort } from './ports.js';
import { removeDirectory, serverDirectory, startProcess } from './processes.js';
import { createTlsIdentity, request } from './tls.js';

// No delays or rejected nonces unless a test asks through `env`. Even at 0, Pebble reuses one valid
// authorization in a hundred: a renewal that must be validated again needs a new name.
const ENVIRONMENT = {
  PEBBLE_VA_NOSLEEP: '1',
  PEBBLE_WFE_NONCEREJECT: '0',
  PEBBLE_AUTHZREUSE: '0',
};

/**
 * Starts Pebble, which looks names up at `dnsAddress` alone.
 * `profiles` is `{name: seconds}`, for a `program` that has them.
 * `eab` is `{kid: base64urlKey}`, or `true` for a new key, returned as `eab: {kid, hmacKey}`.
 */
export async function startPebble(options = {}) {
  const { program = 'pebble', validitySeconds = 90 * 86_400, env } = options;
  // Without a server of its own Pebble would ask the system's resolver.
  const dnsAddress = options.dnsAddress ?? `127.0.0.1:${await freePort()}`;
  const port = options.port ?? (await freePort());
  const httpPort = options.httpPort ?? (await freePort());
  const tlsPort = options.tlsPort ?? (await freePort());
  const managementPort = await freePort();
  const eabKeys =
    options.eab === true ? { 'kid-1': randomBytes(32).toString('base64url') } : options.eab;

  const directory = serverDirectory('pebble');
  const write = (name, text) => {
    writeFileSync(join(directory, name), text);
    return join(directory, name);
  };
  const identity = options.identity ?? (await createTlsIdentity());
  const pebble = {
    listenAddress: `127.0.0.1:${port}`,
    managementListenAddress: `127.0.0.1:${managementPort}`,
    certificate: write('cert.pem', identity.cert),
    privateKey: write('key.pem', identity.key),
    httpPort,
    tlsPort,
    certificateValidityPeriod: validitySeconds,
    // Pebble 2.7 and later take the lifetime from here.
    profiles: Object.fromEntries(
      Object.entries(options.profiles ?? { default: validitySeconds }).map(([name, seconds]) => [
        name,
        { description: name, validityPeriod: seconds },
      ]),
    ),
    externalAccountBindingRequired: Boolean(eabKeys),
    externalAccountMACKeys: eabKeys || {},
  };
  const configFile = write('pebble.json', JSON.stringify({ pebble }));
  const server = await startProcess(program, ['-config', configFile, '-dnsserver', dnsAddress], {
    env: { ...ENVIRONMENT, ...env },
    ready: async () => (await accepts(port)) && accepts(managementPort),
  });

  async function manage(path) {
    const reply = await request(`https://127.0.0.1:${managementPort}${path}`, { ca: identity.ca });
    if (reply.status !== 200) throw new Error(`Pebble answered ${reply.status} for ${path}`);
    return reply.body;
  }

  const [kid, hmacKey] = Object.entries(eabKeys || {})[0] ?? [];
  return {
    directoryUrl: `https://127.0.0.1:${port}/dir`,
    caFile: write('ca.pem', identity.ca),
    identity,
    port,
    httpPort,
    tlsPort,
    eab: kid && { kid, hmacKey },
    output: server.output,
    rootPem: (index = 0) => manage(`/roots/${index}`),
    /** Pebble's record: `{Status: 'Valid' | 'Revoked', Reason, Serial, Certificate}`. */
    certStatus: async (serial) => JSON.parse(await manage(`/cert-status-by-serial/${serial}`)),
    async stop() {
      await server.stop();
      removeDirectory(directory);
    },
  };
}
