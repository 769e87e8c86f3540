import { statSync, existsSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { CertSettings } from '../config/settings.js';
import { errnoOf, CertkeepError, printable, toCertkeepError } from '../system/errors.js';
import { runProgram } from '../system/programs.js';
import { SECOND } from '../system/time.js';
import { type User, lookUpUser, resolveOwnership } from '../system/users.js';
import { CURRENT, DIRECTORY_MODE, FILE_MODE, LIVE_FILES } from './layout.js';

export const READ = 4;
export const ENTER = 1;

/** What decides who may use a file. Where there is an ACL, the mode's group bits are its mask. */
export interface Access {
  uid: number;
  gid: number;
  mode: number;
  acl: AclEntry[];
}

interface AclEntry {
  kind: 'user' | 'group';
  /** Undefined for the file's own user or group. */
  id: number | undefined;
  bits: number;
}

/** Reads the output of `getfacl -n`. */
function parseAcl(text: string): AclEntry[] {
  return [...text.matchAll(/^(user|group):(\d*):([r-])([w-])([x-])/gm)].map(
    ([, kind, id, r, w, x]) => ({
      kind: kind === 'user' ? 'user' : 'group',
      id: id ? Number(id) : undefined,
      bits: (r === 'r' ? 4 : 0) | (w === 'w' ? 2 : 0) | (x === 'x' ? 1 : 0),
    }),
  );
}

/** Without a getfacl program, the mode alone. */
export async function accessOf(path: string): Promise<Access> {
  const { uid, gid, mode } = statSync(path);
  try {
    const { stdout } = await runProgram(['getfacl', '-n', '--', path], { timeoutMs: 30 * SECOND });
    return { uid, gid, mode, acl: parseAcl(stdout) };
  } catch (error) {
    if (errnoOf(error) !== 'program-missing') throw error;
    return { uid, gid, mode, acl: [] };
  }
}

/** The access check of acl(5): the first class that the user falls into decides. */
export function allows({ uid, gid, mode, acl }: Access, user: User, bit: number): boolean {
  if (user.uid === 0) return true;
  if (user.uid === uid) return ((mode >> 6) & bit) !== 0;
  const mask = (mode >> 3) & 7;
  const ownGroup: AclEntry = { kind: 'group', id: undefined, bits: mask };
  // Linux does not consult an ACL whose mask is empty.
  const entries = acl.length > 0 && mask !== 0 ? acl : [ownGroup];
  const named = entries.filter(({ kind, id }) => kind === 'user' && id === user.uid);
  const groups = entries.filter(
    ({ kind, id }) => kind === 'group' && user.groups.includes(id ?? gid),
  );
  const deciding = named.length > 0 ? named : groups;
  if (deciding.length === 0) return (mode & bit) !== 0;
  return deciding.some(({ bits }) => (bits & mask & bit) !== 0);
}

/** Something that a reader must get through on the way to the files. */
interface Gate {
  path: string;
  bit: number;
  access: Access;
  kind: 'parent' | 'live' | 'planned';
}

/**
 * One error for each of `readers` who cannot read the live files. Before the files exist, it goes
 * by the owner and group that they will get.
 */
export async function checkReaders(cert: CertSettings): Promise<CertkeepError[]> {
  if (cert.readers.length === 0) return [];
  let gates: Gate[];
  try {
    gates = [...(await parentGates(cert.directory)), ...(await liveGates(cert))];
  } catch (error) {
    return [toCertkeepError(error)];
  }
  const errors: CertkeepError[] = [];
  for (const name of cert.readers) {
    try {
      const user = await lookUpUser(name);
      const shut = gates.find(({ access, bit }) => !allows(access, user, bit));
      if (shut) errors.push(denied(name, shut, cert));
    } catch (error) {
      errors.push(toCertkeepError(error));
    }
  }
  return errors;
}

function parentsOf(path: string): string[] {
  const parent = dirname(path);
  return parent === path ? [] : [...parentsOf(parent), parent];
}

async function gateAt(path: string, bit: number, kind: Gate['kind']): Promise<Gate> {
  return { path, bit, kind, access: await accessOf(path) };
}

function parentGates(directory: string): Promise<Gate[]> {
  const named = parentsOf(directory).filter((path) => existsSync(path));
  const real = named
    .map((path) => realpathSync(path))
    .flatMap((path) => [...parentsOf(path), path]);
  return Promise.all([...new Set(real)].map((path) => gateAt(path, ENTER, 'parent')));
}

async function liveGates(cert: CertSettings): Promise<Gate[]> {
  const inside = (names: readonly string[]): string[] =>
    names.map((name) => join(cert.directory, name)).filter((path) => existsSync(path));
  const files = inside(LIVE_FILES);
  if (files.length > 0) {
    return Promise.all([
      ...inside(['.', CURRENT]).map((path) => gateAt(path, ENTER, 'live')),
      ...files.map((path) => gateAt(path, READ, 'live')),
    ]);
  }
  // What a hook will grant cannot be known before it has run.
  if (grantsByAcl(cert)) return [];
  const { uid, gid } = await resolveOwnership(cert);
  const planned = (path: string, bit: number, mode: number): Gate => {
    return { path, bit, kind: 'planned', access: { uid, gid, mode, acl: [] } };
  };
  return [
    planned(cert.directory, ENTER, DIRECTORY_MODE),
    planned(join(cert.directory, 'key.pem'), READ, FILE_MODE),
  ];
}

function grantsByAcl(cert: CertSettings): boolean {
  return cert.postRun?.includes('setfacl') ?? false;
}

function denied(user: string, gate: Gate, cert: CertSettings): CertkeepError {
  const { uid, gid, mode } = gate.access;
  const can = gate.kind === 'planned' ? 'will not be able to' : 'cannot';
  const verb = gate.bit === READ ? 'read' : 'enter';
  const found = `uid ${String(uid)}, gid ${String(gid)}, mode 0${(mode & 0o777).toString(8)}`;
  return new CertkeepError(
    'reader-denied',
    printable(`the user "${user}" ${can} ${verb} ${gate.path} (${found})`),
    { hint: printable(remedy(user, gate, cert)) },
  );
}

function remedy(user: string, gate: Gate, cert: CertSettings): string {
  if (gate.kind === 'parent') return `Let them through: setfacl -m u:${user}:x ${gate.path}`;
  const byGroup =
    cert.group === undefined
      ? `Set \`group\` to a group that ${user} is in`
      : `Add ${user} to the group (usermod -aG ${cert.group} ${user})`;
  // The directory's owner can plant links in it, so root must not be the one to follow them.
  const asOwner = cert.owner === undefined ? '' : `setpriv --reuid ${cert.owner} `;
  const byAcl = `${asOwner}setfacl -RP -m u:${user}:rX .`;
  const late = grantsByAcl(cert) ? ' (it does not run for a placeholder)' : '';
  return `${byGroup}, or put this in postRun: ${byAcl}${late}`;
}
