// Each client takes the lab and gives, for one new state directory, the work that it can do.
// The CA, the name server and the resolver are always named, so nothing leaves loopback.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseEnv } from 'node:util';
import { packageFile, unpack } from '../pebble/debian.js';
import { startProcess, findProgram } from '../pebble/servers.js';
import { writeConfig } from '../test/support/cli.js';
import { runCertkeep, runToEnd } from './measure.js';
import { peer } from './peers.js';

const EMAIL = 'admin@example.test';
const LEGOS_AT_ONCE = 5;
const CERTBOT_PLUGIN = '/usr/lib/python3/dist-packages/certbot_dns_rfc2136';

/** `server` is the name server that certkeep asks whether a record has arrived. */
export const byDns = ({ bind }, server = bind) => ({
  dnsProvider: 'rfc2136',
  environmentFile: bind.environmentFile,
  dnsResolver: bind.address,
  dnsPropagationServers: [server.address],
});

export const released = (lab, settings) => certkeep(lab, { ...settings, build: lab.released() });

export function certkeep(lab, { challenge = { webroot: lab.webroot }, build = lab.today } = {}) {
  const { relay } = lab;
  const directory = lab.newDirectory();
  const defaults = { email: EMAIL, server: relay.directoryUrl, serverCaFile: relay.caFile };
  const path = join(directory, 'certs.yaml');
  const configure = (certs) => writeConfig(directory, { acceptTerms: true, defaults, certs });
  const issue = () => runCertkeep(build, '-c', path, 'issue');
  return {
    directory,
    obtain(names) {
      configure(Object.fromEntries(names.map((name) => [name, challenge])));
      return issue();
    },
    obtainWildcard(name) {
      configure({ [name]: { extraDomainNames: [`*.${name}`], ...byDns(lab) } });
      return issue();
    },
    renew: issue,
  };
}

export function lego(lab, { tuned } = {}) {
  const { relay, bind, webroot } = lab;
  const env = {
    LEGO_CA_CERTIFICATES: relay.caFile,
    ...parseEnv(readFileSync(bind.environmentFile, 'utf8')),
    ...(tuned && { RFC2136_SEQUENCE_INTERVAL: '1', RFC2136_POLLING_INTERVAL: '1' }),
  };
  const common = ['--server', relay.directoryUrl, '--path', lab.newDirectory(), '--accept-tos'];
  // Its check of the authoritative servers can only ask port 53.
  common.push('--email', EMAIL, '--dns.resolvers', bind.address, '--dns.disable-cp');
  const { path } = findProgram(peer('lego'));
  const call = (...args) => runToEnd(path, [...common, ...args], env);
  const eachName = (command) => (names) => {
    const left = [...names];
    const work = async () => {
      while (left.length > 0) {
        await call('--http', '--http.webroot', webroot, '-d', left.pop(), command);
      }
    };
    return Promise.all(Array.from({ length: LEGOS_AT_ONCE }, work));
  };
  return {
    obtain: eachName('run'),
    obtainWildcard: (name) => call('--dns', 'rfc2136', '-d', name, '-d', `*.${name}`, 'run'),
    renew: eachName('renew'),
  };
}

export function ensureCertbotPlugin() {
  if (!existsSync(packageFile(CERTBOT_PLUGIN))) unpack(['python3-certbot-dns-rfc2136'], []);
}

function writeCertbotCredentials(directory, { port, key }) {
  const path = join(directory, 'rfc2136.ini');
  const values = { server: '127.0.0.1', port, ...key, algorithm: key.algorithm.toUpperCase() };
  const lines = Object.entries(values).map(([name, value]) => `dns_rfc2136_${name} = ${value}\n`);
  writeFileSync(path, lines.join(''), { mode: 0o600 });
  return path;
}

export function certbot(lab, { tuned } = {}) {
  const { relay, bind, webroot } = lab;
  const directory = lab.newDirectory();
  const common = ['-n', '--server', relay.directoryUrl, '--agree-tos', '-m', EMAIL];
  for (const kind of ['config', 'work', 'logs'])
    common.push(`--${kind}-dir`, join(directory, kind));
  const call = (args, env) =>
    runToEnd(findProgram('certbot').path, [...args, ...common, '--no-eff-email'], {
      REQUESTS_CA_BUNDLE: relay.caFile,
      ...env,
    });
  const byWebroot = (name) => call(['certonly', '--webroot', '-w', webroot, '-d', name]);
  return {
    directory,
    async obtain(names) {
      for (const name of names) await byWebroot(name);
    },
    obtainWildcard(name) {
      const args = ['certonly', '--dns-rfc2136', '-d', name, '-d', `*.${name}`];
      args.push('--dns-rfc2136-credentials', writeCertbotCredentials(directory, bind));
      if (tuned) args.push('--dns-rfc2136-propagation-seconds', '0');
      return call(args, { PYTHONPATH: join(packageFile(CERTBOT_PLUGIN), '..') });
    },
    renew: () => call(['renew']),
  };
}

/** Only the TLS app runs, with one issuer: no admin port, local CA, trust store, OCSP or fallback. */
function caddyConfig({ relay, pebble }, directory, names) {
  const issuer = {
    module: 'acme',
    ca: relay.directoryUrl,
    test_ca: relay.directoryUrl,
    email: EMAIL,
    trusted_roots_pem_files: [relay.caFile],
    challenges: {
      bind_host: '127.0.0.1',
      http: { alternate_port: pebble.httpPort },
      'tls-alpn': { disabled: true },
    },
  };
  const tls = {
    certificates: { automate: names },
    automation: { policies: [{ issuers: [issuer], disable_ocsp_stapling: true }] },
    disable_ocsp_stapling: true,
  };
  return {
    admin: { disabled: true, config: { persist: false } },
    storage: { module: 'file_system', root: directory },
    apps: { tls },
  };
}

export function caddy(lab) {
  const program = peer('caddy');
  const directory = lab.newDirectory();
  return {
    async obtain(names) {
      const path = join(directory, 'caddy.json');
      writeFileSync(path, JSON.stringify(caddyConfig(lab, directory, names)));
      const server = await startProcess(program, ['run', '--config', path], {
        env: { HOME: directory, XDG_DATA_HOME: directory, XDG_CONFIG_HOME: directory },
        ready: (output) => output.split('certificate obtained successfully').length > names.length,
        stopSignal: 'SIGKILL',
      });
      await server.stop();
    },
  };
}
