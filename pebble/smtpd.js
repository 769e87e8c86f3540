import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { smtpdVersion } from './newer.js';
import { startProcess } from './processes.js';
import { findProgram } from './programs.js';

const read = (path) => readFileSync(path, 'utf8');

/** Undefined if OpenSMTPD can run here. */
export function whyNoSmtpd() {
  if (process.getuid() !== 0) return 'OpenSMTPD runs only as root';
  if (spawnSync('unshare', ['-m', 'true']).status !== 0)
    return 'no mount namespace can be made here';
  const isOld = smtpdVersion(findProgram('smtpd').path) < 7;
  return isOld ? 'OpenSMTPD 6 fails every handshake with OpenSSL 3' : undefined;
}

/**
 * OpenSMTPD's queue and socket have fixed paths, it asks the resolver about each client, and it needs
 * the users that its package creates. It gets all that in its own mount namespace.
 */
function isolated(directory) {
  const users = Object.entries({ opensmtpd: 64_001, opensmtpq: 64_002 });
  const files = {
    'resolv.conf': ['lookup file', 'nameserver 127.0.0.1'],
    passwd: [
      ...users.map(([name, id]) => `${name}:x:${id}:${id}::/run:/bin/false`),
      read('/etc/passwd'),
    ],
    group: [...users.map(([name, id]) => `${name}:x:${id}:`), read('/etc/group')],
  };
  for (const [name, lines] of Object.entries(files)) {
    writeFileSync(join(directory, name), `${lines.join('\n')}\n`);
  }
  const script = `for f in ${Object.keys(files).join(' ')}; do
      [ ! -e /etc/$f ] || mount --bind "$0/$f" /etc/$f
    done
    for d in /run /var/spool /var/lib; do mount -t tmpfs -o mode=755 none $d; done
    mkdir -p /var/lib/opensmtpd/empty
    exec "$@"`;
  return ['sh', '-ec', script, directory];
}

/** Starts OpenSMTPD on the file `config`, and resolves once it listens on `port`. */
export function startSmtpd({ directory, config, port }) {
  const args = ['-m', ...isolated(directory), findProgram('smtpd').path, '-dv', '-f', config];
  return startProcess('unshare', args, { ready: (output) => output.includes(`port ${port}`) });
}

/** What OpenSMTPD says of the file `config`. It opens no port. */
export function checkSmtpd({ directory, config }) {
  const args = ['-m', ...isolated(directory), findProgram('smtpd').path, '-n', '-f', config];
  return spawnSync('unshare', args, { encoding: 'utf8' }).stderr;
}
