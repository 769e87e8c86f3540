// Both builds go through the same session, and today's must say all that the release says.
import { copyFileSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../pebble/servers.js';
import { newDatabase } from '../cluster/database.js';
import { startReceiver } from '../daemon/support.js';
import { eventually } from '../support/cli.js';
import { commandsOf, fieldsOf, lost, matches, metricsOf, read, sourceOf } from './names.js';
import { createHost, refuseOrders, useBuilds, useServers } from './support.js';

const builds = useBuilds();
const servers = useServers();

const [GOOD, REFUSED] = ['good.example.test', 'refused.example.test'];
const CERTS = { [GOOD]: {}, [REFUSED]: {} };
/** These print no JSON result, or have a test of their own. */
const LEFT_OUT = ['completions', 'daemon', 'schema'];

const logFields = (stderr, label) =>
  matches(stderr, /^(\{.*\})$/gm)
    .map((line) => JSON.parse(line))
    .filter(({ code }) => code)
    .flatMap((entry) => fieldsOf(entry, `${label} log`));

async function session(build) {
  const host = createHost(servers, CERTS);
  const [fields, commands] = [[], []];
  async function run(line) {
    const args = line.split(' ');
    const { status, stdout, stderr } = await host.run(build, ...args, '--json');
    commands.push(args[0]);
    fields.push(`${line} exits ${status}`, ...logFields(stderr, line));
    if (stdout) fields.push(...fieldsOf(JSON.parse(stdout), `${line} `));
    else if (!line.includes('unknown')) throw new Error(`${line} printed no result: ${stderr}`);
  }
  for (const line of ['check', 'placeholders', 'issue --dry-run', `doctor ${GOOD}`, 'issue']) {
    await run(line);
  }
  for (const line of ['status', 'status unknown', `wait ${GOOD}`, `snippet nginx ${GOOD}`]) {
    await run(line);
  }
  await run(`regenerate ${GOOD}`);
  await run(`revoke ${GOOD}`);
  for (const action of ['show', 'rotate-key', 'deactivate']) await run(`account ${action} ${GOOD}`);
  await run('tsig-keygen');

  mkdirSync(host.path('lego/certificates'), { recursive: true });
  for (const [from, to] of Object.entries({ 'key.pem': 'key', 'fullchain.pem': 'crt' })) {
    copyFileSync(host.path('state', GOOD, from), host.path(`lego/certificates/${GOOD}.${to}`));
  }
  const where = `--webroot www --server ${servers.relay.directoryUrl} --state-dir imported`;
  await run(`import lego lego -c imported.yaml ${where}`);
  await run(`init ${GOOD} -c new.yaml --accept-terms ${where}`);
  host.configure({ [GOOD]: { group: 'no-such-group' } });
  await run('check');
  return { fields, commands };
}

test('every command still gives its exit code and every JSON field', async () => {
  refuseOrders(servers.relay, REFUSED);
  const released = await session(builds.released);
  expect(lost(await commandsOf(builds.released), [...released.commands, ...LEFT_OUT])).toEqual([]);
  expect(lost(released.fields, (await session(builds.today)).fields, 300)).toEqual([]);
});

async function served(build, routes) {
  const receiver = await startReceiver();
  const listenStatus = `127.0.0.1:${await freePort()}`;
  const store = (await newDatabase(servers.postgres)).files;
  const notify = [{ webhook: receiver.url }];
  const host = createHost(servers, CERTS, { listenStatus, store, notify });
  const daemon = host.spawn(build, 'daemon', '--json');
  onTestFinished(() => (daemon.kill('SIGKILL'), daemon.done));
  const get = (route) => fetch(`http://${listenStatus}${route}`);
  await eventually(async () => {
    const { certs } = await (await get('/status.json')).json();
    expect(certs, daemon.output.stderr).toMatchObject([
      { state: 'valid', hooksPending: false, hosts: [expect.anything()] },
      { failures: 1 },
    ]);
    expect(receiver.events()).toContain('failure');
  });
  const names = receiver.accepted.flatMap((body) => fieldsOf(body, 'webhook'));
  for (const route of routes) {
    const reply = await get(route);
    const [type] = reply.headers.get('content-type').split(';');
    const text = await reply.text();
    names.push(`${route} answers ${reply.status} with ${type}`);
    if (type === 'application/json') names.push(...fieldsOf(JSON.parse(text), route));
    if (route === '/metrics') names.push(...metricsOf(text));
  }
  daemon.kill();
  const { status, stderr } = await daemon.done;
  return [...names, `exits ${status}`, ...logFields(stderr, 'daemon')];
}

test('the daemon still has every route, metric, and field of its status, log and webhook', async () => {
  refuseOrders(servers.relay, REFUSED);
  const routes = matches(sourceOf(builds.released), /app\.get\('(.+?)'/g);
  const released = await served(builds.released, routes);
  const documented = matches(read(builds.released, 'docs/daemon.md'), /`(certkeep_\w+)/g);
  expect(lost(documented, matches(released.join('\n'), /^(\w+)\{/gm), 10)).toEqual([]);
  expect(lost(released, await served(builds.today, routes), 80)).toEqual([]);
});

test('a target with no choice of events gets the events and the JSON that it got', async () => {
  async function told(build) {
    const receiver = await startReceiver();
    const certs = { 'a.example.test': {}, 'b.example.test': {} };
    const host = createHost(servers, certs, { notify: [{ webhook: receiver.url }] });
    const marks = Object.keys(certs).map((name) => host.path(`broken-${name}`));
    for (const mark of marks) writeFileSync(mark, '');
    await host.run(build, 'issue');
    for (const mark of marks) rmSync(mark);
    await host.run(build, 'issue');
    await host.run(build, 'issue', '--force');
    return receiver.accepted
      .map((body) => [body.cert, body.event, body.code, ...Object.keys(body)].join(' '))
      .sort();
  }
  const released = await told(builds.released);
  expect(released.map((line) => line.split(' ')[1]).join()).toBe(
    'failure,recovery,failure,recovery',
  );
  expect(await told(builds.today)).toEqual(released);
});
