import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { Resolver } from 'node:dns/promises';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from './ports.js';
import { removeDirectory, serverDirectory, startProcess } from './processes.js';
import { findProgram } from './programs.js';

/**
 * Starts an authoritative BIND that talks to nothing beyond loopback.
 *
 * - `keys`: `{name, algorithm?, secret?}` each. All may update every zone; the first is `key`.
 * - `zones`: names, or `{name, records?, wildcard?, nameServers?, policy?, primaryPort?, config?}`.
 *   `records` is zone-file text, `policy` replaces `allow-update`, `primaryPort` makes a secondary,
 *   and `config` goes inside the zone statement.
 * - `views`: `{name, matchClients, zones}` each, in place of `zones`.
 * - `extraOptions` goes inside `options`, and `extraConfig` at the top level.
 */
export async function startBind(options = {}) {
  const { zones = ['example.test'], views, extraOptions = '', extraConfig = '' } = options;
  const port = options.port ?? (await freePort());
  const address = `127.0.0.1:${port}`;
  const keys = (options.keys ?? [{ name: 'acme-key' }]).map((key) => ({
    algorithm: 'hmac-sha256',
    secret: randomBytes(32).toString('base64'),
    ...key,
  }));
  const directory = serverDirectory('bind');
  const zoneStatements = (list, view) =>
    list.map((zone) => zoneStatement(zone, { directory, keys, view })).join('\n');
  const viewStatement = (view) =>
    `view "${view.name}" { match-clients { ${view.matchClients.replace(/;\s*$/, '')}; };
      ${zoneStatements(view.zones, view.name)} };`;

  const configFile = join(directory, 'named.conf');
  const statements = [
    optionsStatement(directory, port, extraOptions),
    'controls { };',
    ...keys.map(
      (key) => `key "${key.name}" { algorithm ${key.algorithm}; secret "${key.secret}"; };`,
    ),
    views ? views.map(viewStatement).join('\n') : zoneStatements(zones, 'default'),
    extraConfig,
  ];
  writeFileSync(configFile, statements.join('\n'));
  const server = await startProcess('named', ['-g', '-4', '-n', '1', '-c', configFile], {
    ready: (output) => / running\n/.test(output),
  });

  const [key] = keys;
  const environmentFile = join(directory, 'rfc2136.env');
  writeFileSync(environmentFile, credentials(address, key), { mode: 0o600 });
  return {
    port,
    address,
    key,
    keys,
    environmentFile,
    directory,
    pid: server.pid,
    output: server.output,
    txt: (name) => lookUpTxt(address, name),
    /** Sends nsupdate's commands, such as `update add a.example.test 1 TXT x`. */
    update: (...commands) => nsupdate(port, key, commands.flat()),
    async stop() {
      await server.stop();
      removeDirectory(directory);
    },
  };
}

function optionsStatement(directory, port, extra) {
  return `options {
    directory "${directory}";
    pid-file none;
    session-keyfile none;
    listen-on port ${port} { 127.0.0.1; };
    listen-on-v6 { none; };
    recursion no;
    dnssec-validation no;
    ${/(^|[\s;])notify\s/.test(extra) ? '' : 'notify no;'}
    ${extra.includes('allow-transfer') ? '' : 'allow-transfer { 127.0.0.1; };'}
    ${extra}
  };`;
}

function zoneStatement(nameOrZone, { directory, keys, view }) {
  const zone = typeof nameOrZone === 'string' ? { name: nameOrZone } : nameOrZone;
  const file = join(directory, `${view}-${zone.name}.zone`);
  const common = `file "${file}"; ${zone.config ?? ''}`;
  if (zone.primaryPort) {
    const primaries = `primaries { 127.0.0.1 port ${zone.primaryPort}; };`;
    return `zone "${zone.name}" { type secondary; ${primaries} ${common} };`;
  }
  writeFileSync(file, zoneText(zone));
  const allowed = keys.map((key) => `key "${key.name}";`).join(' ') || 'none;';
  const policy = zone.policy ?? `allow-update { ${allowed} };`;
  return `zone "${zone.name}" { type primary; ${policy} ${common} };`;
}

function zoneText({ records = '', wildcard = true, nameServers = ['ns'] }) {
  return [
    '$TTL 1',
    `@ SOA ${nameServers[0]} hostmaster 1 3600 600 86400 1`,
    ...nameServers.flatMap((name) => [`@ NS ${name}`, `${name} A 127.0.0.1`]),
    '@ A 127.0.0.1',
    wildcard ? '* A 127.0.0.1' : '',
    ...[records].flat(),
    '',
  ].join('\n');
}

function credentials(address, key) {
  const lines = [`RFC2136_NAMESERVER=${address}`];
  if (key) {
    lines.push(
      `RFC2136_TSIG_KEY=${key.name}`,
      `RFC2136_TSIG_ALGORITHM=${key.algorithm}.`,
      `RFC2136_TSIG_SECRET=${key.secret}`,
    );
  }
  return `${lines.join('\n')}\n`;
}

export async function lookUpTxt(address, name) {
  const resolver = new Resolver();
  resolver.setServers([address]);
  try {
    return (await resolver.resolveTxt(name)).map((parts) => parts.join('')).sort();
  } catch (error) {
    if (error.code === 'ENODATA' || error.code === 'ENOTFOUND') return [];
    throw error;
  }
}

function nsupdate(port, key, commands) {
  const login = [`server 127.0.0.1 ${port}`, `key ${key.algorithm}:${key.name} ${key.secret}`];
  const { path, env } = findProgram('nsupdate');
  execFileSync(path, [], { env, input: [...login, ...commands, 'send', ''].join('\n') });
}
