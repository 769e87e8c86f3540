import { readFile } from 'node:fs/promises';
import { CertkeepError, errnoOf, printable } from './errors.js';
import { runProgram } from './programs.js';
import { SECOND } from './time.js';

export interface Ownership {
  uid: number;
  gid: number;
}

export interface User extends Ownership {
  /** Every group id, the primary one included. */
  groups: number[];
}

const NAME = /^[\p{L}\p{N}_][\p{L}\p{N}_.@\\ $-]*$/u;
const ID = /^\d{1,10}$/;

/** Long enough for one pass over thousands of certificates, short enough to see a new group. */
const REMEMBER_MS = 5 * SECOND;
const entries = new Map<string, { until: number; fields: Promise<string[] | undefined> }>();

async function readEntry(database: string, name: string): Promise<string[] | undefined> {
  if (!NAME.test(name)) return undefined;
  try {
    const result = await runProgram(['getent', database, name], { timeoutMs: 30 * SECOND });
    return result.status === 0 ? result.stdout.trim().split(':') : undefined;
  } catch (error) {
    if (errnoOf(error) !== 'program-missing') throw error;
    const lines = (await readFile(`/etc/${database}`, 'utf8')).split('\n');
    return lines.map((line) => line.split(':')).find((f) => f[0] === name || f[2] === name);
  }
}

function entryOf(database: 'passwd' | 'group', name: string): Promise<string[] | undefined> {
  const key = `${database}:${name}`;
  const known = entries.get(key);
  if (known && known.until > performance.now()) return known.fields;
  const fields = readEntry(database, name);
  entries.set(key, { until: performance.now() + REMEMBER_MS, fields });
  return fields;
}

function unknown(kind: 'user' | 'group', name: string): CertkeepError {
  return new CertkeepError(`unknown-${kind}`, `this host has no ${kind} "${printable(name)}"`, {
    hint: `Create the ${kind}, or correct its name in the config.`,
  });
}

/** A number needs no entry: a container's users are often unknown to its host. */
async function idOf(kind: 'user' | 'group', name: string): Promise<number> {
  if (ID.test(name)) return Number(name);
  const fields = await entryOf(kind === 'user' ? 'passwd' : 'group', name);
  if (!fields) throw unknown(kind, name);
  return Number(fields[2]);
}

export async function lookUpUser(name: string): Promise<User> {
  const fields = await entryOf('passwd', name);
  if (!fields) throw unknown('user', name);
  const gid = Number(fields[3]);
  const { stdout } = await runProgram(['id', '-G', fields[0] ?? name], { timeoutMs: 30 * SECOND });
  const others = (stdout.match(/\d+/g) ?? []).map(Number);
  return { uid: Number(fields[2]), gid, groups: [...new Set([gid, ...others])] };
}

/** The ids to give files. Throws for a name that is unknown, or not this process's to give. */
export async function resolveOwnership(names: {
  owner?: string | undefined;
  group?: string | undefined;
}): Promise<Ownership> {
  const self = { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0 };
  const uid = names.owner === undefined ? self.uid : await idOf('user', names.owner);
  const gid = names.group === undefined ? self.gid : await idOf('group', names.group);
  if (self.uid === 0) return { uid, gid };
  if (uid !== self.uid) {
    throw new CertkeepError('not-permitted', `only root may give files to "${names.owner ?? ''}"`, {
      hint: 'Run certkeep as root or as that user, or remove `owner`.',
    });
  }
  if (gid !== self.gid && !process.getgroups?.().includes(gid)) {
    throw new CertkeepError(
      'not-permitted',
      `this user is not in the group "${names.group ?? ''}", and so may not give it to files`,
      { hint: 'Add the user to that group, or run certkeep as root.' },
    );
  }
  return { uid, gid };
}
