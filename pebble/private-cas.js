// The ACME servers that people run themselves: smallstep's, as Caddy has it, and Vault's.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { startIsolated } from './isolated.js';
import { freePort } from './ports.js';
import { removeDirectory, serverDirectory } from './processes.js';
import { createTlsIdentity, request } from './tls.js';

/** `configure` gets `{write, port, certFile, keyFile, directory}`, and gives `{args, env}`. */
async function startCa(program, options, configure) {
  const directory = serverDirectory(program);
  const write = (name, text) => {
    writeFileSync(join(directory, name), text);
    return join(directory, name);
  };
  const identity = await createTlsIdentity();
  const [port, httpPort] = [await freePort(), options.httpPort ?? (await freePort())];
  const files = { certFile: write('cert', identity.cert), keyFile: write('key', identity.key) };
  const command = configure({ write, port, directory, ...files });
  const stop = await startIsolated({ program, ...command, directory, port, httpPort });
  return {
    origin: `https://127.0.0.1:${port}`,
    caFile: write('ca.pem', identity.ca),
    identity,
    directory,
    httpPort,
    async stop() {
      await stop();
      removeDirectory(directory);
    },
  };
}

/** Its certificates last 12 hours. It publishes revocations nowhere. */
export async function startCaddyCa(options = {}) {
  const ca = await startCa('caddy', options, ({ write, port, directory, certFile, keyFile }) => {
    const config = `{
      admin off
      skip_install_trust
      auto_https off
      default_bind 127.0.0.1
    }
    https://:${port} {
      tls ${certFile} ${keyFile}
      acme_server
    }`;
    return {
      args: ['run', '--adapter', 'caddyfile', '--config', write('Caddyfile', config)],
      env: { XDG_DATA_HOME: directory, XDG_CONFIG_HOME: directory },
    };
  });
  const rootFile = join(ca.directory, 'caddy/pki/authorities/local/root.crt');
  return {
    ...ca,
    directoryUrl: `${ca.origin}/acme/local/directory`,
    rootPem: () => readFileSync(rootFile, 'utf8'),
  };
}

const TOKEN = 'test';

function vaultCommand({ write, port, certFile, keyFile }) {
  const tcp = { address: `127.0.0.1:${port}`, tls_cert_file: certFile, tls_key_file: keyFile };
  const config = write('vault.json', JSON.stringify({ listener: [{ tcp }] }));
  const dev = ['-dev', '-dev-no-store-token', `-dev-root-token-id=${TOKEN}`];
  return { args: ['server', ...dev, `-config=${config}`] };
}

/**
 * `api(path, body?)` calls Vault's own API. `mount(name, {eab, ttl})` adds a CA with a root of its
 * own, whose CRL is served over the same HTTPS; the one named `pki` is there from the start.
 */
export async function startVault(options = {}) {
  const ca = await startCa('vault', options, vaultCommand);

  async function api(path, body) {
    const reply = await request(`${ca.origin}/v1/${path}`, {
      ca: ca.identity.ca,
      headers: { 'x-vault-token': TOKEN },
      ...(body && { method: 'POST', body: JSON.stringify(body) }),
    });
    if (reply.status >= 300) throw new Error(`Vault answered ${path} with ${reply.body}`);
    return reply.body && JSON.parse(reply.body).data;
  }

  async function mount(name, { eab = false, ttl = '24h' } = {}) {
    const path = `${ca.origin}/v1/${name}`;
    const config = {
      default_lease_ttl: ttl,
      max_lease_ttl: '87600h',
      allowed_response_headers: ['Last-Modified', 'Location', 'Replay-Nonce', 'Link'],
    };
    await api(`sys/mounts/${name}`, { type: 'pki', config });
    await api(`${name}/config/cluster`, { path });
    const subject = { common_name: `${name} root`, key_type: 'ec', ttl: '8760h' };
    const root = await api(`${name}/root/generate/internal`, subject);
    await api(`${name}/config/urls`, { crl_distribution_points: [`${path}/crl`] });
    await api(`${name}/config/acme`, {
      enabled: true,
      dns_resolver: '127.0.0.1:53',
      eab_policy: eab ? 'always-required' : 'not-required',
      challenge_permitted_ip_ranges: ['127.0.0.1/32'],
    });
    return { directoryUrl: `${path}/acme/directory`, rootPem: () => `${root.certificate}\n` };
  }

  // It listens before it has made its token.
  for (let tries = 0; tries < 600; tries++) {
    if (await api('sys/mounts/secret').catch(() => undefined)) break;
    await sleep(100);
  }
  return { ...ca, ...(await mount('pki')), api, mount };
}
