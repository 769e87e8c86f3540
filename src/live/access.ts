import { statSync } from 'node:fs';
import { errnoOf } from '../system/errors.js';
import { runProgram } from '../system/programs.js';
import { SECOND } from '../system/time.js';
import type { User } from '../system/users.js';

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
