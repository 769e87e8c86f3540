import { execFile } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { copyFileSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, onTestFailed, onTestFinished, test } from 'vitest';
import { stringify } from 'yaml';
import { Machine, whyNoBoot } from '../../pebble/boot.js';
import { createTlsIdentity } from '../../pebble/tls.js';
import { describeNode } from '../../scripts/package/node.js';
import { eventually, ROOT, tempDir } from '../support/cli.js';

export const SERVER = 'https://localhost:14000/dir';
export const CONFIG = '/etc/certkeep/certs.yaml';

/** Undefined if the Node that runs the tests can go into a package. */
export function whyNoPackages() {
  try {
    return void describeNode(process.execPath);
  } catch (error) {
    return `needs another Node: ${error.message}`;
  }
}

/** `npm run package` on today's dist/, uncompressed. Resolves with the paths that it prints. */
export async function buildPackages(...flags) {
  const args = ['--no-build', '--compression', 'none', '--out', tempDir(), ...flags];
  const script = join(ROOT, 'scripts/package.js');
  const { stdout } = await promisify(execFile)(process.execPath, [script, ...args]);
  return stdout.trim().split('\n');
}

/** The fenced blocks under one heading of a page, as `{language, text}`. */
export function blocksOf(page, heading) {
  const sections = readFileSync(join(ROOT, page), 'utf8').split(/^##+ /m);
  const section = sections.find((each) => heading.test(each.split('\n')[0]));
  if (!section) throw new Error(`${page} has no heading like ${heading}`);
  const blocks = [...section.matchAll(/^```(\w*)\n(.*?)^```/gms)];
  return blocks.map(([, language, text]) => ({ language, text }));
}

const serverUnit = (command, port) => `[Unit]
Before=network-online.target
[Service]
Environment=PEBBLE_VA_NOSLEEP=1 PEBBLE_WFE_NONCEREJECT=0 PEBBLE_AUTHZREUSE=0
ExecStart=${command}
ExecStartPost=bash -c 'until echo 2>/dev/null >/dev/tcp/127.0.0.1/${port}; do sleep 0.05; done'
`;

/** Debian with stock nginx. Its own Pebble is the CA, and every name resolves to its loopback. */
class Host extends Machine {
  async prepare() {
    const { ca, cert, key } = await createTlsIdentity();
    for (const [name, pem] of Object.entries({ ca, cert, key })) {
      this.write(`/etc/pebble/${name}.pem`, pem);
    }
    this.setLifetime(90 * 86_400);
    const only = '-http01= -https01= -tlsalpn01= -management 127.0.0.1:8055';
    const dns = `pebble-challtestsrv -dns01 127.0.0.1:53 ${only}`;
    this.addService('test-dns', serverUnit(dns, 8055));
    const pebble = 'pebble -config /etc/pebble/pebble.json -dnsserver 127.0.0.1:53';
    this.addService('pebble', serverUnit(pebble, 14000));
    const trust = 'NODE_EXTRA_CA_CERTS=/etc/pebble/ca.pem';
    this.write('/etc/systemd/system.conf.d/ca.conf', `[Manager]\nDefaultEnvironment=${trust}\n`);
    this.write('/etc/pebble/environment', `${trust}\n`);
    this.write('/etc/sudoers.d/ca', 'Defaults env_file=/etc/pebble/environment\n', 0o440);
    rmSync(this.path('/etc/systemd/system/multi-user.target.wants/postfix.service'));
  }

  /** Of the certificates that Pebble signs after its next start. */
  setLifetime(seconds) {
    const pebble = {
      listenAddress: '127.0.0.1:14000',
      managementListenAddress: '127.0.0.1:15000',
      certificate: '/etc/pebble/cert.pem',
      privateKey: '/etc/pebble/key.pem',
      httpPort: 80,
      tlsPort: 443,
      certificateValidityPeriod: seconds,
    };
    this.write('/etc/pebble/pebble.json', JSON.stringify({ pebble }));
  }

  /** A service that starts at each boot from the next on. */
  addService(name, unit) {
    this.write(`/etc/systemd/system/${name}.service`, unit);
    const wanted = `[Unit]\nWants=${name}.service\n`;
    this.write(`/etc/systemd/system/multi-user.target.d/${name}.conf`, wanted);
  }

  dropIn(unit, text) {
    this.write(`/etc/systemd/system/${unit}.d/test.conf`, text);
  }

  configure(certs, rest) {
    const defaults = { server: SERVER, webroot: '/var/www/html' };
    this.write(CONFIG, stringify({ acceptTerms: true, defaults, certs, ...rest }));
  }

  /** Puts a file from outside into root's home. */
  bring(path, name) {
    copyFileSync(path, this.path(`/root/${name}`));
  }

  install(deb) {
    this.bring(deb, 'certkeep.deb');
    return this.run('apt-get install -y /root/certkeep.deb 2>&1');
  }

  /** Before the first boot, as in an image. */
  preinstall(deb) {
    this.bring(deb, 'certkeep.deb');
    this.chroot('dpkg', '-i', '/root/certkeep.deb');
  }

  show(unit, property = 'ActiveState') {
    return this.run(`systemctl show --value -p ${property} ${unit}`);
  }

  reaches(unit, state) {
    return eventually(async () => (await this.show(unit)) === state, { intervalMs: 200 });
  }

  journal(unit) {
    return this.run(`journalctl --sync; journalctl -b -o cat -u ${unit}`);
  }

  async certificateIn(path) {
    return new X509Certificate(await this.run(`cat ${path}`));
  }

  /** Resolves with the certificate once it is a real one. */
  async issued(name) {
    await this.run(`certkeep wait --timeout 90 ${name}`);
    return this.certificateIn(`/var/lib/acme/${name}/fullchain.pem`);
  }

  async served(name) {
    const ask = `openssl s_client -connect 127.0.0.1:443 -servername ${name} </dev/null`;
    return new X509Certificate(await this.run(`${ask} | openssl x509`));
  }
}

/**
 * Gives a `test` whose body gets a fresh host that is still off, and today's .deb in each of
 * `revisions`. Where systemd cannot boot, those tests skip.
 */
export function useBootedHosts(revisions = ['1']) {
  const reason = whyNoBoot() ?? whyNoPackages();
  const debs = [];
  beforeAll(async () => {
    for (const revision of reason ? [] : revisions) {
      debs.push((await buildPackages('--only', 'deb', '--revision', revision))[0]);
    }
  });
  return (name, body) =>
    test(name, { timeout: 300_000 }, async ({ skip }) => {
      if (reason) skip(`booting systemd ${reason}`);
      const host = new Host();
      let journal;
      onTestFinished(() => host.remove());
      onTestFailed(() => console.error(journal));
      try {
        await host.prepare();
        await body(host, ...debs);
      } catch (error) {
        journal = (await host.try('journalctl -b | grep -v Pebble | tail -n 50')).stdout;
        throw error;
      }
    });
}
