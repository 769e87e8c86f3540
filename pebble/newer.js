// Programs that Debian 12 has in too old a version, unpacked from its backports or a later release.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { CACHE, PREFERRED_BIN, UNPACKED_BIN, launcherText } from './debian.js';

const STEP_TIMEOUT_MS = 90_000;

/** Zero if the program does not run. */
export function smtpdVersion(path) {
  const { stderr } = spawnSync(path, ['-h'], { encoding: 'utf8' });
  return Number(/OpenSMTPD (\d+)/.exec(stderr)?.[1] ?? 0);
}

function run(program, args, cwd) {
  return execFileSync(program, args, {
    cwd,
    encoding: 'utf8',
    stdio: 'pipe',
    timeout: STEP_TIMEOUT_MS,
  });
}

/** Every suite lies on whichever mirror this machine has for Debian 12 itself. */
export function debianMirror() {
  const format = '$(RELEASE) $(REPO_URI)';
  const targets = run('apt-get', ['indextargets', '--no-release-info', '--format', format]);
  const mirror = /^bookworm (\S+)$/m.exec(targets)?.[1];
  if (!mirror) throw new Error('apt has no source for Debian 12');
  return mirror;
}

function download(name, suite, work) {
  mkdirSync(join(work, 'lists/partial'), { recursive: true });
  writeFileSync(join(work, 'sources.list'), `deb ${debianMirror()} ${suite} main\n`);
  const settings = [
    `Dir::Etc::SourceList=${join(work, 'sources.list')}`,
    'Dir::Etc::SourceParts=-',
    `Dir::State::Lists=${join(work, 'lists')}`,
    `Dir::Cache=${work}`,
    'Debug::NoLocking=1',
    'Acquire::Languages=none',
  ].flatMap((setting) => ['-o', setting]);
  run('apt-get', ['-qq', ...settings, 'update'], work);
  run('apt-get', ['-qq', ...settings, 'download', `${name}/${suite}`], work);
  return join(
    work,
    readdirSync(work).find((file) => file.endsWith('.deb')),
  );
}

/** Never throws: without the newer version, the tests that need it skip. */
function fetchNewer({ name, suite, program, launcher, works }) {
  const root = join(CACHE, suite);
  let work;
  try {
    mkdirSync(dirname(launcher), { recursive: true });
    work = mkdtempSync(join(CACHE, 'download-'));
    run('dpkg-deb', ['-x', download(name, suite, work), root]);
    writeFileSync(launcher, launcherText([join(root, program)]), { mode: 0o755 });
    if (works(launcher)) return;
    rmSync(launcher);
    throw new Error('it does not run here');
  } catch (error) {
    console.error(`Going on without a newer ${name}: ${(error.stderr || error.message).trim()}`);
  } finally {
    if (work) rmSync(work, { recursive: true, force: true });
  }
}

/** OpenSMTPD 6 fails every handshake with OpenSSL 3. */
export const fetchNewerSmtpd = () =>
  fetchNewer({
    name: 'opensmtpd',
    suite: 'bookworm-backports',
    program: 'usr/sbin/smtpd',
    launcher: join(PREFERRED_BIN, 'smtpd'),
    works: (path) => smtpdVersion(path) >= 7,
  });

/** Pebble 2.10 has renewal information and profiles. It runs beside the usual Pebble. */
export const fetchNewerPebble = () =>
  fetchNewer({
    name: 'pebble',
    suite: 'forky',
    program: 'usr/bin/pebble',
    launcher: join(UNPACKED_BIN, 'newer-pebble'),
    works: (path) => spawnSync(path, ['-version']).status === 0,
  });

/** The benchmark's peer. The tests keep to the usual lego. */
export const fetchNewerLego = () =>
  fetchNewer({
    name: 'lego',
    suite: 'forky',
    program: 'usr/bin/lego',
    launcher: join(UNPACKED_BIN, 'newer-lego'),
    works: (path) => spawnSync(path, ['--version']).status === 0,
  });

const ACME_SH_SUITES = ['forky', 'trixie'];
const ACME_SH = 'usr/share/acme.sh';

/** The directory of this machine's acme.sh or of the fetched one, if there is either. */
export function acmeShHome() {
  return ['/', ...ACME_SH_SUITES.map((suite) => join(CACHE, suite))]
    .map((root) => join(root, ACME_SH))
    .find((home) => existsSync(join(home, 'acme.sh')));
}

/** Debian 12 has no acme.sh. */
export function fetchAcmeSh() {
  for (const suite of ACME_SH_SUITES) {
    if (acmeShHome()) return;
    fetchNewer({
      name: 'acme.sh',
      suite,
      program: join(ACME_SH, 'acme.sh'),
      launcher: join(UNPACKED_BIN, 'acme.sh'),
      works: () => acmeShHome() !== undefined,
    });
  }
}
