// nginx and Apache on the config files that Debian ships, moved to a directory and to loopback ports.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { packageFile, startProcess } from '../../pebble/servers.js';
import { tempDir } from '../support/cli.js';

/** What Debian's package enables and serving files needs, then what the manual enables. */
const APACHE_MODULES = `mpm_event authz_core authz_host alias dir mime
  socache_shmcb ssl rewrite proxy proxy_http`.split(/\s+/);

export const hasStockConfigs = () =>
  ['/etc/nginx/sites-available/default', '/etc/apache2/apache2.conf'].every((path) =>
    fs.existsSync(packageFile(path)),
  );

function copyTree(from, to, moved) {
  fs.mkdirSync(to, { recursive: true });
  for (const entry of fs.readdirSync(from, { withFileTypes: true })) {
    const [source, target] = [join(from, entry.name), join(to, entry.name)];
    if (entry.isDirectory()) copyTree(source, target, moved);
    else if (entry.isFile()) fs.writeFileSync(target, moved(fs.readFileSync(source, 'utf8')));
  }
}

function layOut(name, { httpPort, tlsPort }) {
  const root = tempDir();
  const address = (port) => `127.0.0.1:${port === '80' ? httpPort : tlsPort}`;
  const moved = (text) =>
    text
      .replace(/(?<=[ "])\/(etc\/(nginx|apache2)|var\/www|var\/log|run)\b/g, `${root}$&`)
      .replaceAll(/\/usr\/(lib|share)\/apache2/g, (path) => packageFile(path))
      .replace(/^\s*listen \[::\].*$/gm, '')
      .replace(/(listen) (80|443)\b/gi, (_, word, port) => `${word} ${address(port)}`)
      .replace(/\*:(80|443)>/g, (_, port) => `${address(port)}>`);
  const etc = join(root, 'etc', name);
  copyTree(packageFile(`/etc/${name}`), etc, moved);
  for (const path of ['var/www/html', `var/log/${name}`, 'run']) {
    fs.mkdirSync(join(root, path), { recursive: true });
  }
  const write = (path, text) => fs.writeFileSync(join(etc, path), moved(text));
  const enable = (kind, file) =>
    fs.symlinkSync(`../${kind}-available/${file}`, join(etc, `${kind}-enabled`, file));
  return { root, etc, write, enable, webroot: join(root, 'var/www/html') };
}

export async function startStockNginx(ports) {
  const { root, etc, write, enable, webroot } = layOut('nginx', ports);
  enable('sites', 'default');
  const kinds = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  write('conf.d/temp.conf', kinds.map((kind) => `${kind}_temp_path /run/${kind};`).join('\n'));
  const args = ['-e', 'stderr', '-c', join(etc, 'nginx.conf'), '-g', 'daemon off;'];
  const server = await startProcess('nginx', args, {
    ready: () => fs.existsSync(join(root, 'run/nginx.pid')),
  });
  return {
    ...server,
    webroot,
    signal: 'HUP',
    log: () => fs.readFileSync(join(root, 'var/log/nginx/error.log'), 'utf8'),
    addSite: (name, text) => write(`conf.d/${name}.conf`, text),
  };
}

export async function startStockApache(ports) {
  const { root, etc, write, enable, webroot } = layOut('apache2', ports);
  enable('sites', '000-default.conf');
  for (const name of APACHE_MODULES) enable('mods', `${name}.load`);
  enable('mods', 'ssl.conf');
  // Apache would ask the resolver for this host's name.
  write('conf-enabled/host.conf', 'ServerName localhost\nTypesConfig /dev/null\n');
  const env = {
    APACHE_RUN_USER: 'www-data',
    APACHE_RUN_GROUP: 'www-data',
    APACHE_RUN_DIR: join(root, 'run'),
    APACHE_PID_FILE: join(root, 'run/apache2.pid'),
    APACHE_LOG_DIR: join(root, 'var/log/apache2'),
  };
  const errors = join(env.APACHE_LOG_DIR, 'error.log');
  const log = () => (fs.existsSync(errors) ? fs.readFileSync(errors, 'utf8') : '');
  const server = await startProcess('apache2', ['-d', etc, '-f', 'apache2.conf', '-DFOREGROUND'], {
    ready: () => log().includes('resuming normal operations'),
    env,
    // Apache signals its whole process group when it stops.
    detached: true,
  });
  const addSite = (name, text) => write(`sites-enabled/${name}.conf`, text);
  return { ...server, webroot, signal: 'USR1', log, addSite };
}
