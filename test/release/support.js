import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, beforeEach } from 'vitest';
import {
  problem,
  startBind,
  startPebble,
  startPostgres,
  startRelay,
} from '../../pebble/servers.js';
import { CLI, ROOT, spawnCertkeep, tempDir, writeConfig } from '../support/cli.js';
import { buildRelease, whyNoRelease } from './build.js';

const BUILD_TIMEOUT_MS = 900_000;

/** `released` and `today`, each with `root` and `command`. Without the former, the tests skip. */
export function useBuilds() {
  const builds = { today: { root: ROOT, command: [process.execPath, CLI] } };
  const reason = whyNoRelease();
  beforeEach(({ skip }) => skip(reason !== undefined, reason));
  beforeAll(() => {
    if (!reason) builds.released = buildRelease();
  }, BUILD_TIMEOUT_MS);
  return builds;
}

export function useServers() {
  const servers = {};
  beforeAll(async () => {
    servers.postgres = await startPostgres();
    servers.bind = await startBind();
    servers.pebble = await startPebble({ dnsAddress: servers.bind.address });
    servers.relay = await startRelay(servers.pebble);
  });
  beforeEach(() => servers.relay.reset());
  afterAll(() => Promise.all(Object.values(servers).map((server) => server.stop())));
  return servers;
}

/**
 * A config and a state directory that either build can run on. `hooks()` lists the hooks that
 * succeeded. A hook fails while the directory has a file `broken-NAME` or `broken-SERVICE`.
 */
export function createHost({ relay, bind }, certs, top = {}) {
  const directory = tempDir();
  const path = (...parts) => join(directory, ...parts);
  const hook = (what) =>
    `test ! -e "${path('broken-')}${what}" && echo "${what}" >> "${path('hooks')}"`;
  const defaults = {
    server: relay.directoryUrl,
    serverCaFile: relay.caFile,
    email: 'admin@example.test',
    dnsProvider: 'rfc2136',
    environmentFile: bind.environmentFile,
    dnsResolver: bind.address,
    dnsPropagationServers: [bind.address],
    postRun: hook('$CERTKEEP_NAME'),
    reloadCommand: ['sh', '-c', hook('$0')],
  };
  const host = {
    path,
    configure: (wanted) =>
      writeConfig(directory, { acceptTerms: true, defaults, certs: wanted, ...top }),
    spawn: ({ command }, ...args) =>
      spawnCertkeep(args, {
        command,
        cwd: directory,
        env: { CERTKEEP_CONFIG: path('certs.yaml') },
      }),
    run: (build, ...args) => host.spawn(build, ...args).done,
    read: (...parts) => readFileSync(path('state', ...parts), 'utf8'),
    hooks: () =>
      existsSync(path('hooks')) ? readFileSync(path('hooks'), 'utf8').trim().split('\n') : [],
  };
  host.configure(certs);
  return host;
}

/** Has the CA refuse each order for `name`. Returns a function that ends this. */
export function refuseOrders(relay, name, reply = problem(400, 'rejectedIdentifier', 'not here')) {
  return relay.intercept(
    ({ kind, payload }) => kind === 'newOrder' && payload.identifiers[0].value === name && reply,
  );
}
