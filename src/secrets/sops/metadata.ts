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
