import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { Decrypter, Encrypter, identityToRecipient } from 'age-encryption';
import { CertkeepError } from '../../system/errors.js';

// age seals one data key, and that key seals the records. So a wrong identity shows on connecting,
// before any record is judged, and each record is authenticated together with its name.

const NONCE_BYTES = 12;
const TAG_BYTES = 16;

export interface Identities {
  file: string;
  secrets: string[];
  /** Of the first identity, which seals the data key of a new database. */
  recipient: string;
}

export async function parseIdentities(text: string, file: string): Promise<Identities> {
  const secrets = text
    .split('\n')
    .map((line) => line.trim())
    .filter((line) => line !== '' && !line.startsWith('#'));
  // The library's error would quote the line, which may be a mistyped secret.
  const recipients = await Promise.all(secrets.map(identityToRecipient)).catch(() => []);
  const recipient = recipients[0];
  if (recipient === undefined) {
    throw new CertkeepError('store-key-invalid', `${file} is not an age identity file`, {
      hint: 'Make one with age-keygen, and give every host the same file.',
    });
  }
  return { file, secrets, recipient };
}

export function newDataKey(): Buffer {
  return randomBytes(32);
}

export async function sealDataKey(dataKey: Buffer, identities: Identities): Promise<Buffer> {
  const encrypter = new Encrypter();
  encrypter.addRecipient(identities.recipient);
  return Buffer.from(await encrypter.encrypt(dataKey));
}

export async function openDataKey(sealed: Buffer, identities: Identities): Promise<Buffer> {
  const decrypter = new Decrypter();
  for (const secret of identities.secrets) decrypter.addIdentity(secret);
  try {
    return Buffer.from(await decrypter.decrypt(sealed));
  } catch {
    throw new CertkeepError(
      'store-wrong-key',
      `the age identity in ${identities.file} does not open the shared store`,
      {
        hint: 'Copy store.keyFile from a host that already uses this database. A dump from before `store rotate-key` needs the earlier identity too.',
      },
    );
  }
}

/**
 * Revisions are random, not counted, so that none is met again after a backup is restored. One that
 * is to be compared with others begins with the database's time.
 */
export function newRevision(time?: number): string {
  const random = randomBytes(9).toString('base64url');
  return time === undefined ? random : `${String(time)}.${random}`;
}

export function timeOfRevision(revision = ''): number | undefined {
  return /^\d+\./.test(revision) ? parseInt(revision, 10) : undefined;
}

/** Later than `revision`, even if the database's clock has been set back since. */
export function timeAfter(revision: string | undefined, now: number): number {
  return Math.max(now, (timeOfRevision(revision) ?? 0) + 1);
}

export function seal(dataKey: Buffer, name: string, value: unknown): Buffer {
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv('aes-256-gcm', dataKey, nonce).setAAD(Buffer.from(name));
  const body = Buffer.concat([cipher.update(JSON.stringify(value)), cipher.final()]);
  return Buffer.concat([nonce, body, cipher.getAuthTag()]);
}

export function unseal(dataKey: Buffer, name: string, sealed: Buffer): unknown {
  try {
    const decipher = createDecipheriv('aes-256-gcm', dataKey, sealed.subarray(0, NONCE_BYTES), {
      authTagLength: TAG_BYTES,
    });
    decipher.setAAD(Buffer.from(name)).setAuthTag(sealed.subarray(-TAG_BYTES));
    const body = decipher.update(sealed.subarray(NONCE_BYTES, -TAG_BYTES));
    return JSON.parse(Buffer.concat([body, decipher.final()]).toString());
  } catch {
    throw new CertkeepError('record-corrupt', `the shared record ${name} is damaged`, {
      hint: 'Delete that row from certkeep_records; a host that has the record uploads it again.',
    });
  }
}
