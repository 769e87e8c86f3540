// Run by fresh-host.test.js as root of a host of its own, with no network but loopback.
import { execFileSync } from 'node:child_process';
import { appendFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startPebble, startProcess } from '../../pebble/servers.js';
import { certkeep, eventually, ROOT, spawnCertkeep } from '../support/cli.js';

const page = readFileSync(join(ROOT, 'docs/wildcards.md'), 'utf8');
const [commands, zone, config] = [...page.matchAll(/^```\w*\n(.*?)^```/gms)].map(
  ([, text]) => text,
);
const CONFIG = '/etc/certs.yaml';

// What Debian's bind9 and the zone's owner have set up before.
for (const directory of ['/etc/bind', '/var/lib/bind']) mkdirSync(directory);
writeFileSync(
  '/var/lib/bind/example.org.zone',
  '$TTL 1\n@ SOA ns admin 1 1 1 1 1\n@ NS ns\nns A 127.0.0.1\n',
);
const options = `options { directory "/var/lib/bind"; pid-file none; session-keyfile none;
  listen-on { 127.0.0.1; }; recursion no; dnssec-validation no; }; controls { };\n`;

execFileSync('sh', ['-e', '-c', commands]);
writeFileSync('/etc/bind/named.conf', options + zone);
const ready = (output) => / running\n/.test(output);
await startProcess('named', ['-g', '-4', '-n', '1', '-c', '/etc/bind/named.conf'], { ready });
const pebble = await startPebble({ dnsAddress: '127.0.0.1:53' });
const ca = `defaults: { server: '${pebble.directoryUrl}', serverCaFile: ${pebble.caFile} }\n`;
writeFileSync(CONFIG, ca + config);

const SCENES = {
  async manual() {
    const { status, stderr } = await certkeep(['-c', CONFIG, 'issue']);
    return { status, stderr };
  },
  /** `exec` has no server of its own to ask, so its zone is looked for through resolv.conf. */
  async resolver() {
    const variables = 'EXEC_PATH=/bin/true\nEXEC_PROPAGATION_TIMEOUT=0.1\n';
    writeFileSync('/etc/exec.env', variables, { mode: 0o600 });
    const entry = (name) => `  ${name}: { dnsProvider: exec, environmentFile: /etc/exec.env }\n`;
    writeFileSync('/etc/resolv.conf', 'nameserver 127.0.0.2\n');
    appendFileSync(CONFIG, entry('before.example.org'));
    const daemon = spawnCertkeep(['-c', CONFIG, 'daemon']);
    const errorOf = (name) =>
      eventually(
        () =>
          daemon.output.stderr.match(
            `${name}.example.org: the TXT record.*|${name}.example.org: the DNS server.*`,
          )?.[0] ?? false,
      );
    const before = await errorOf('before');
    writeFileSync('/etc/resolv.conf', '# moved\nsearch lan\nnameserver\t127.0.0.1 # new\n');
    appendFileSync(CONFIG, entry('after.example.org'));
    daemon.kill('SIGHUP');
    return { before, after: await errorOf('after') };
  },
};
console.log(JSON.stringify(await SCENES[process.argv[2]]()));
process.exit();
