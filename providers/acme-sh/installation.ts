// Finds the user's acme.sh and one of its hooks, and reads what that hook says of itself.
import { existsSync, lstatSync, realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, isAbsolute, join } from 'node:path';
import { CertkeepError, printable } from '../../src/system/errors.js';
import { readFileLimited } from '../../src/system/files.js';
import type { Credentials } from '../provider.js';

export interface Installation {
  script: string;
  hookFile: string;
}

const STICKY = 0o1000;
const WRITABLE_BY_OTHERS = 0o022;

function notFound(message: string, hint: string): CertkeepError {
  return new CertkeepError('acme-sh-missing', printable(message), { hint });
}

export const usualHomes = (): string[] => ['/usr/share/acme.sh', join(homedir(), '.acme.sh')];

export function findHook(home: string, hook: string): string | undefined {
  return [join(home, 'dnsapi'), home]
    .flatMap((directory) => [join(directory, hook), join(directory, `${hook}.sh`)])
    .find((path) => existsSync(path));
}

export function findInstallation(hook: string, credentials: Credentials): Installation {
  const given = credentials.get('ACME_SH_HOME');
  const where = `ACME_SH_HOME in ${credentials.source('ACME_SH_HOME')}`;
  if (given !== undefined && !isAbsolute(given)) {
    throw notFound(
      `${where} is not an absolute path`,
      'Write it in full: ~ and $HOME stay as they are.',
    );
  }
  const candidates = given ? [given] : usualHomes();
  const homes = candidates.filter((home) => existsSync(join(home, 'acme.sh')));
  if (homes.length === 0) {
    const hint = `Install acme.sh, or set ${where} to the directory that holds it.`;
    throw notFound(`found no acme.sh in ${candidates.join(' or ')}`, hint);
  }
  for (const home of homes) {
    const hookFile = findHook(home, hook);
    if (hookFile) return { script: join(home, 'acme.sh'), hookFile };
  }
  const hint = 'Check the name against the files in its dnsapi directory, or upgrade acme.sh.';
  throw notFound(`the acme.sh in ${homes.join(' and ')} has no hook ${hook}`, hint);
}

function withParents(path: string): string[] {
  return path === dirname(path) ? [path] : [path, ...withParents(dirname(path))];
}

/** Whoever can change these files, or a directory on the way, could run anything as this user. */
export function refuseIfOthersCanWrite({ script, hookFile }: Installation): void {
  const files = [script, hookFile].flatMap((file) => [file, realpathSync(file)]);
  const holders = new Set(files.map((file) => dirname(file)));
  for (const path of new Set(files.flatMap(withParents))) {
    const stats = lstatSync(path);
    // In /tmp and its like, others can add entries but not replace ours.
    const isShielded = stats.isDirectory() && stats.mode & STICKY && !holders.has(path);
    const isOpen = stats.mode & WRITABLE_BY_OTHERS && !stats.isSymbolicLink() && !isShielded;
    const isForeign = stats.uid !== 0 && stats.uid !== process.geteuid?.();
    if (!isOpen && !isForeign) continue;
    const why = isForeign ? `belongs to user ${String(stats.uid)}` : 'is writable by other users';
    throw new CertkeepError('acme-sh-unsafe', `will not run acme.sh: ${printable(path)} ${why}`, {
      hint: isForeign
        ? "Use a copy that belongs to root or to certkeep's user, and name it in ACME_SH_HOME."
        : 'Take that right away with `chmod go-w`.',
    });
  }
}

export interface HookVariables {
  /** Each of the hook's ways to sign in, as the names of its variables. */
  sets: string[][];
  /** The same with the hook's own words on each, in one line. */
  text: string;
}

/** From the hook's `_info` text. It is never sourced for this: some call their vendor at once. */
export async function readHookVariables(hookFile: string): Promise<HookVariables> {
  const source = String(await readFileLimited(hookFile, 2 ** 20, 'the hook'));
  if (/\r$/m.test(source)) {
    const cause = `${printable(hookFile)} has Windows line ends, which sh cannot read`;
    throw new CertkeepError('provider-failed', cause, { hint: 'Convert it with dos2unix.' });
  }
  const info = /^dns_\w+_info='([^']*)'/m.exec(source)?.[1] ?? '';
  const blocks = [...info.matchAll(/^Options\w*:.*\n((?:[ \t]+.*\n?)+)/gm)].map(([, block = '']) =>
    [...block.matchAll(/^[ \t]+([A-Za-z_]\w*)\b[ \t]*(.*)/gm)].map(([, name = '', about = '']) => {
      return { name, about: printable(about, 100).replace(/\.$/, '') };
    }),
  );
  const words = blocks.map((block) =>
    block.map(({ name, about }) => (about ? `${name} (${about})` : name)).join(', '),
  );
  return { sets: blocks.map((block) => block.map(({ name }) => name)), text: words.join('; or ') };
}
