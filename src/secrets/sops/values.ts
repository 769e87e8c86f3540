import { createDecipheriv, createHash } from 'node:crypto';
import * as v from 'valibot';
import { CertkeepError, printable } from '../../system/errors.js';

const keys = v.nullish(v.array(v.unknown()), []);
const pattern = v.nullish(v.string(), '');
const keyGroup = v.object({
  age: v.nullish(v.array(v.object({ recipient: v.string(), enc: v.string() })), []),
  pgp: keys,
  kms: keys,
  gcp_kms: keys,
  hckms: keys,
  azure_kv: keys,
  hc_vault: keys,
});

const metadataSchema = v.object({
  ...keyGroup.entries,
  key_groups: v.nullish(v.array(keyGroup), []),
  lastmodified: v.string(),
  mac: v.string(),
  mac_only_encrypted: v.nullish(v.union([v.boolean(), v.string()]), false),
  unencrypted_suffix: pattern,
  encrypted_suffix: pattern,
  unencrypted_regex: pattern,
  encrypted_regex: pattern,
  unencrypted_comment_regex: pattern,
  encrypted_comment_regex: pattern,
});

export type Metadata = v.InferOutput<typeof metadataSchema>;
export type KeyGroup = v.InferOutput<typeof keyGroup>;

export function damaged(file: string, reason: string): CertkeepError {
  return new CertkeepError(
    'sops-damaged',
    `${printable(file)} was changed after SOPS encrypted it: ${reason}`,
    { hint: 'Restore the file from a good copy, and edit it only with sops.' },
  );
}

export function readMetadata(data: unknown, file: string): Metadata {
  const result = v.safeParse(metadataSchema, data);
  if (!result.success) throw damaged(file, 'its sops metadata is missing or incomplete');
  return result.output;
}

/** dotenv files spell a nested key out, as in `age__list_0__map_enc`. */
export function unflatten(entries: [string, string][]): unknown {
  type Branch = Map<string, Branch | string>;
  const root: Branch = new Map();
  for (const [key, value] of entries) {
    const steps = key.split(/__map_|__(?=list_)/, 8);
    const last = steps.pop() ?? '';
    let branch = root;
    for (const step of steps) {
      const found = branch.get(step);
      const next: Branch = found instanceof Map ? found : new Map<string, string>();
      branch.set(step, next);
      branch = next;
    }
    branch.set(last, value);
  }
  const plain = (node: Branch | string): unknown => {
    if (typeof node === 'string') return node;
    const children = [...node].map(([key, child]) => [key, plain(child)] as const);
    const isList = children[0]?.[0].startsWith('list_');
    return isList ? children.map(([, child]) => child) : Object.fromEntries(children);
  };
  return plain(root);
}

/** One value of the file. Comments are not among them: the MAC does not cover comments. */
export interface Leaf {
  /** The keys that lead to it, without list positions. */
  path: string[];
  /** Its ciphertext, or if it is not encrypted, the text that the MAC covers. */
  value: string;
  replace(plain: Buffer): void;
}

const ENCRYPTED = /^ENC\[AES256_GCM,data:([^,]*),iv:([^,]+),tag:([^,]+),type:(\w+)\]$/;

function decryptValue(text: string, key: Buffer, boundTo: string): Buffer | undefined {
  const [, data = '', iv = '', tag = ''] = ENCRYPTED.exec(text) ?? [];
  try {
    const cipher = createDecipheriv('aes-256-gcm', key, Buffer.from(iv, 'base64'), {
      authTagLength: 16,
    });
    cipher.setAAD(Buffer.from(boundTo)).setAuthTag(Buffer.from(tag, 'base64'));
    return Buffer.concat([cipher.update(data, 'base64'), cipher.final()]);
  } catch {
    return undefined;
  }
}

function compile(source: string): RegExp | undefined {
  if (source === '') return undefined;
  return new RegExp(source.replace(/^\(\?i\)/, ''), source.startsWith('(?i)') ? 'i' : '');
}

/** Which values SOPS encrypted; undefined if only the sops program can tell. */
export function encryptionRule(metadata: Metadata): ((path: string[]) => boolean) | undefined {
  if (metadata.encrypted_comment_regex || metadata.unencrypted_comment_regex) return undefined;
  const { encrypted_suffix: suffix, unencrypted_suffix: plainSuffix } = metadata;
  // Go's syntax for classes and anchors would compile here, but to something else.
  if (/\[:|\\[pPAzQ]/.test(metadata.encrypted_regex + metadata.unencrypted_regex)) return undefined;
  try {
    const [only, except] = [metadata.encrypted_regex, metadata.unencrypted_regex].map(compile);
    if (only) return (path) => path.some((key) => only.test(key));
    if (except) return (path) => !path.some((key) => except.test(key));
  } catch {
    return undefined;
  }
  if (suffix) return (path) => path.some((key) => key.endsWith(suffix));
  return (path) => !path.some((key) => key.endsWith(plainSuffix || '_unencrypted'));
}

/** Decrypts each value, and puts them in place only once the MAC over all of them is right. */
export function decryptLeaves(
  leaves: Leaf[],
  { metadata, dataKey, file }: { metadata: Metadata; dataKey: Buffer; file: string },
  isEncrypted: (path: string[]) => boolean,
): void {
  const onlyEncrypted = String(metadata.mac_only_encrypted) === 'true';
  const hash = createHash('sha512');
  // SOPS starts this kind of MAC with a constant, so that the setting cannot be flipped.
  if (onlyEncrypted) hash.update(createHash('sha256').update('sops').digest());
  const decrypted: [Leaf, Buffer][] = [];
  for (const leaf of leaves) {
    if (!isEncrypted(leaf.path)) {
      if (!onlyEncrypted) hash.update(leaf.value);
    } else if (leaf.value !== '') {
      const plain = decryptValue(leaf.value, dataKey, `${leaf.path.join(':')}:`);
      const name = printable(leaf.path.join('.'), 80);
      if (!plain) throw damaged(file, `the value of ${name} does not decrypt`);
      hash.update(plain);
      decrypted.push([leaf, plain]);
    }
  }
  const mac = decryptValue(metadata.mac, dataKey, metadata.lastmodified);
  if (mac?.toString() !== hash.digest('hex').toUpperCase()) {
    throw damaged(file, 'its MAC does not match');
  }
  for (const [leaf, plain] of decrypted) leaf.replace(plain);
}
