// Debian 12's OpenSMTPD 6 fails every handshake with OpenSSL 3. Its backports have version 7.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CACHE, PREFERRED_BIN, launcherText } from './debian.js';

const STEP_TIMEOUT_MS = 30_000;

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

/** The backports lie on whichever mirror this machine has for the release itself. */
function backportsSource() {
  const format = '$(RELEASE) $(REPO_URI)';
  const targets = run('apt-get', ['indextargets', '--no-release-info', '--format', format]);
  const mirror = /^bookworm (\S+)$/m.exec(targets)?.[1];
  if (!mirror) throw new Error('apt has no source for Debian 12');
  return `deb ${mirror} bookworm-backports main\n`;
}

function download(work) {
  mkdirSync(join(work, 'lists/partial'), { recursive: true });
  writeFileSync(join(work, 'sources.list'), backportsSource());
  const settings = [
    `Dir::Etc::SourceList=${join(work, 'sources.list')}`,
    'Dir::Etc::SourceParts=-',
    `Dir::State::Lists=${join(work, 'lists')}`,
    `Dir::Cache=${work}`,
    'Debug::NoLocking=1',
    'Acquire::Languages=none',
  ].flatMap((setting) => ['-o', setting]);
  run('apt-get', ['-qq', ...settings, 'update'], work);
  run('apt-get', ['-qq', ...settings, 'download', 'opensmtpd/bookworm-backports'], work);
  return join(
    work,
    readdirSync(work).find((name) => name.endsWith('.deb')),
  );
}

/** Never throws: without the newer version, the tests that need it skip. */
export function fetchNewerSmtpd() {
  const root = join(CACHE, 'backports');
  const program = join(root, 'usr/sbin/smtpd');
  const launcher = join(PREFERRED_BIN, 'smtpd');
  let work;
  try {
    mkdirSync(PREFERRED_BIN, { recursive: true });
    work = mkdtempSync(join(CACHE, 'download-'));
    run('dpkg-deb', ['-x', download(work), root]);
    writeFileSync(launcher, launcherText([program]), { mode: 0o755 });
    if (smtpdVersion(launcher) >= 7) return;
    rmSync(launcher);
    throw new Error('it does not run here');
  } catch (error) {
    console.error(`Going on without OpenSMTPD 7: ${(error.stderr || error.message).trim()}`);
  } finally {
    if (work) rmSync(work, { recursive: true, force: true });
  }
}
