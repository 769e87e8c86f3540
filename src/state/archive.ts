// A backup is a tar archive, encrypted with age, and laid out like a state directory without links.
// It is only ever unpacked into memory, so no name in it becomes a path unchecked.
import { open, stat } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import * as v from 'valibot';
import { CertkeepError, messageOf, printable, UsageError } from '../system/errors.js';
import { ifExists, readFileLimited, removeLeftovers, writeFileAtomic } from '../system/files.js';
import { decodeText } from '../system/text.js';

const MANIFEST = 'certkeep-backup.json';
const FORMAT = 1;
const MAX_BYTES = 2 ** 30;
const MAX_ENTRY_BYTES = 2 ** 21;
const AGE_HEADER = 'age-encryption.org/';
/** A stanza of age's header that no identity reads. It tells a backup from other encrypted files. */
const MARK = 'certkeep-backup';
const MARKED_HEADER = `${AGE_HEADER}v1\n-> ${MARK}\n`;

/** Texts by their path in the archive. */
export type Entries = Map<string, string>;

export function badBackup(
  file: string,
  why: string,
  next = 'Use a file that `certkeep backup` wrote.',
): CertkeepError {
  return new CertkeepError('bad-backup', `${printable(file)} ${why}`, {
    hint: `Nothing was restored. ${next}`,
  });
}

/** An earlier backup may be replaced, and nothing else. */
async function checkReplaceable(file: string): Promise<void> {
  if (!(await ifExists(stat(dirname(file))))) {
    throw new UsageError('bad-usage', `${printable(dirname(file))} does not exist`, {
      hint: 'Create that directory, or correct the path.',
    });
  }
  const handle = await ifExists(open(file, 'r'));
  if (!handle) return;
  const start = Buffer.alloc(MARKED_HEADER.length);
  try {
    const isFile = (await handle.stat()).isFile();
    const bytes = isFile ? (await handle.read(start, 0, start.length, 0)).bytesRead : -1;
    if (bytes === 0 || start.toString() === MARKED_HEADER) return;
  } finally {
    await handle.close();
  }
  throw new UsageError('bad-usage', `${printable(file)} exists, and is not a backup`, {
    hint: 'Name a new file, or an earlier backup to replace.',
  });
}

/** Checks `file` and `recipients`, and resolves with the function that writes the archive. */
export async function openArchive(file: string, recipients: string[]) {
  const { Encrypter, Stanza } = await import('age-encryption');
  const encrypter = new Encrypter();
  encrypter.addRecipient({ wrapFileKey: () => [new Stanza([MARK], new Uint8Array())] });
  try {
    for (const recipient of recipients) encrypter.addRecipient(recipient);
  } catch {
    // It is not shown: it is easily the secret key, given by mistake.
    throw new UsageError('bad-usage', '--recipient is not an age public key (age1…)', {
      hint: 'Make one with `age-keygen -o key.txt`, and keep key.txt away from this host.',
    });
  }
  await checkReplaceable(file);
  return async (entries: Entries, now: number): Promise<void> => {
    const pack = (await import('tar-stream')).default.pack();
    const mtime = new Date(now);
    const manifest = JSON.stringify({ format: FORMAT, at: mtime.toISOString() });
    for (const [name, text] of [[MANIFEST, manifest] as const, ...entries]) {
      pack.entry({ name, mode: 0o600, mtime }, text);
    }
    pack.finalize();
    const chunks: Buffer[] = [];
    for await (const chunk of pack) chunks.push(chunk);
    await writeFileAtomic(file, await encrypter.encrypt(Buffer.concat(chunks)), { mode: 0o600 });
    removeLeftovers(dirname(file), basename(file));
  };
}

function sealedError(file: string, identityFile: string, why: string, hint?: string): Error {
  const message = `${printable(file)} cannot be opened with ${printable(identityFile)}: ${why}`;
  return new CertkeepError('backup-sealed', message, {
    hint:
      hint ?? 'Give --identity the file with the secret key (AGE-SECRET-KEY-…) of its recipient.',
  });
}

const isEncrypted = (bytes: Buffer): boolean =>
  bytes.toString('latin1', 0, AGE_HEADER.length) === AGE_HEADER;

async function decrypterFor(file: string, identityFile: string) {
  const bytes = await readFileLimited(identityFile, 2 ** 20, 'the identity');
  if (isEncrypted(bytes)) {
    const hint = 'If it is a key with a passphrase, decrypt it first with `age -d`.';
    throw sealedError(file, identityFile, 'that is itself encrypted', hint);
  }
  const text = decodeText(bytes, identityFile);
  const identities = text.replace(/^[ \t]*#.*/gm, '').match(/AGE-SECRET-KEY-[\w-]+/g) ?? [];
  if (identities.length === 0) throw sealedError(file, identityFile, 'that holds no age key');
  const decrypter = new (await import('age-encryption')).Decrypter();
  try {
    for (const identity of identities) decrypter.addIdentity(identity);
  } catch {
    // The library's error may quote the identity.
    throw sealedError(file, identityFile, 'a key in that is mistyped or cut short');
  }
  return decrypter;
}

async function decrypt(file: string, identityFile: string): Promise<Uint8Array> {
  const sealed = await readFileLimited(file, MAX_BYTES, 'the backup');
  if (!isEncrypted(sealed)) throw badBackup(file, 'is not encrypted with age');
  const decrypter = await decrypterFor(file, identityFile);
  return decrypter.decrypt(sealed).catch((error: unknown) => {
    throw messageOf(error).includes('no identity matched')
      ? sealedError(file, identityFile, 'it is for another key')
      : badBackup(file, 'is damaged or cut short', 'Use another copy, or an earlier backup.');
  });
}

async function unpack(file: string, archive: Uint8Array): Promise<Entries> {
  const extract = (await import('tar-stream')).default.extract();
  const entries: Entries = new Map();
  extract.end(archive);
  try {
    for await (const entry of extract) {
      const { name, type, size = 0 } = entry.header;
      if (type !== 'file' || size > MAX_ENTRY_BYTES) {
        throw badBackup(file, `holds ${printable(name, 100)}, which is no small, plain file`);
      }
      const chunks: Buffer[] = [];
      for await (const chunk of entry) chunks.push(chunk);
      entries.set(name, Buffer.concat(chunks).toString());
    }
  } catch (error) {
    throw error instanceof CertkeepError ? error : badBackup(file, 'holds no tar archive');
  }
  return entries;
}

const Manifest = v.pipe(v.string(), v.parseJson(), v.object({ format: v.number() }));

export async function readArchive(file: string, identityFile: string): Promise<Entries> {
  const entries = await unpack(file, await decrypt(file, identityFile));
  const manifest = v.safeParse(Manifest, entries.get(MANIFEST));
  if (!manifest.success) throw badBackup(file, 'is not a backup of certkeep');
  if (manifest.output.format !== FORMAT) {
    const message = `${printable(file)} is in format ${manifest.output.format}, and this certkeep reads format ${FORMAT}`;
    throw new UsageError('state-too-new', message, { hint: 'Upgrade certkeep.' });
  }
  entries.delete(MANIFEST);
  return entries;
}
