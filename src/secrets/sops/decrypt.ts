import { isMap, isScalar, isSeq, type Scalar } from 'yaml';
import type { Context } from '../../system/context.js';
import { CertkeepError, printable } from '../../system/errors.js';
import { decodeText } from '../../system/text.js';
import type { Raw, YamlData } from '../../yaml/data.js';
import { parseYaml, readData, type YamlFile } from '../../yaml/full.js';
import { ConfigError } from '../../yaml/problems.js';
import { readYaml } from '../../yaml/read.js';
import { findDataKey } from './age.js';
import type { SopsFile } from './format.js';
import { runSops } from './program.js';
import {
  damaged,
  readMetadata,
  unflatten,
  type Metadata,
  decryptLeaves,
  encryptionRule,
  type Leaf,
} from './values.js';

/** Decrypts the leaves in place, or resolves with the reason why it takes the sops program. */
async function decryptWithAge(
  leaves: Leaf[],
  metadata: Metadata,
  file: string,
  context: Context,
): Promise<string | undefined> {
  const isEncrypted = encryptionRule(metadata);
  if (!isEncrypted) return 'its rule for what is encrypted is one that only sops reads';
  if (metadata.key_groups.length > 1) return 'its key is split between key groups';
  const { age, pgp, kms, gcp_kms, hckms, azure_kv, hc_vault } = metadata.key_groups[0] ?? metadata;
  const hasOtherKeys =
    [pgp, kms, gcp_kms, hckms, azure_kv, hc_vault].some((keys) => keys.length > 0) ||
    age.some(({ recipient }) => !/^age1[^1]+$/.test(recipient));
  if (age.length === 0 && hasOtherKeys) return 'it is not encrypted to an age key';
  if (age.length === 0) throw damaged(file, 'it lists no keys');

  const { dataKey, tried, sawOtherIdentity } = await findDataKey(age, file, context);
  if (dataKey) {
    decryptLeaves(leaves, { metadata, dataKey, file }, isEncrypted);
    return undefined;
  }
  const looked = `tried ${tried.join(', ')}`;
  if (hasOtherKeys || sawOtherIdentity) return `no plain age key fits; ${looked}`;
  const recipients = printable(age.map(({ recipient }) => recipient).join(' or '), 200);
  throw new CertkeepError('sops-no-key', `no age key decrypts ${printable(file)}; ${looked}`, {
    hint: `Set SOPS_AGE_KEY_FILE to the file that holds the key for ${recipients}.`,
  });
}

/** A value as sops puts it into the MAC, which is how Go prints it. */
function macTextOf({ value, source = '' }: Scalar): string {
  if (typeof value === 'boolean') return value ? 'True' : 'False';
  if (typeof value !== 'number') return String(value);
  // An integer can have more digits than a JavaScript number keeps.
  if (/^-?\d+$/.test(source)) return source;
  if (Math.abs(value) === Infinity) return value > 0 ? '+Inf' : '-Inf';
  return value.toLocaleString('en-US', { useGrouping: false, maximumSignificantDigits: 21 });
}

function leavesOf(node: unknown, path: string[], file: string): Leaf[] {
  if (isSeq(node)) {
    // SOPS stores a comment inside a list as an item of that list.
    node.items = node.items.filter(
      (item) => !(isScalar(item) && /^ENC\[.*,type:comment\]$/.test(String(item.value))),
    );
    return node.items.flatMap((item) => leavesOf(item, path, file));
  }
  if (isMap(node)) {
    return node.items.flatMap(({ key, value }) => {
      if (!isScalar(key)) throw damaged(file, 'it has a key that is not text');
      // The parser makes a symbol of the `!!merge <<` that sops writes.
      const name = typeof key.value === 'symbol' ? '<<' : String(key.value);
      return leavesOf(value, [...path, name], file);
    });
  }
  if (node === null || (isScalar(node) && node.value === null)) return [];
  // SOPS writes aliases out in full, so one that is here now would escape the MAC.
  if (!isScalar(node)) throw damaged(file, 'it has a YAML alias');
  const replace = (plain: Buffer): void => {
    const isBinary = path.length === 1 && path[0] === 'data';
    const isFlag = String(node.value).endsWith(',type:bool]');
    const text = isBinary ? decodeText(plain, file) : plain.toString();
    node.value = isFlag ? text.toLowerCase() : text;
  };
  return [{ path, value: macTextOf(node), replace }];
}

function parseTree(text: string, file: string): YamlFile {
  try {
    return parseYaml(text, file);
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    if (/^sops:$/m.test(text.split(/^---$/m, 2)[0] ?? '') && /^---$/m.test(text)) {
      throw new CertkeepError(
        'sops-unsupported',
        `${printable(file)} holds several YAML documents`,
        {
          hint: 'Open it with sops, and remove each "---".',
        },
      );
    }
    throw damaged(file, `line ${error.problems[0]?.line ?? 1} does not parse`);
  }
}

async function decryptTree(source: SopsFile, context: Context): Promise<YamlFile> {
  const { file } = source;
  const yaml = parseTree(source.text, file);
  const { document } = yaml;
  const node = isMap(document.contents) ? document.get('sops') : undefined;
  // Walking the metadata first refuses aliases, which `toJSON` would expand.
  leavesOf(node ?? null, [], file);
  const metadata = readMetadata(isMap(node) ? node.toJSON() : undefined, file);
  document.delete('sops');
  const leaves = leavesOf(document.contents, [], file);
  const reason = await decryptWithAge(leaves, metadata, file, context);
  return reason ? parseTree(await runSops(source, reason, context), file) : yaml;
}

/** Gives back the lines that were encrypted, quotes and all, as `sops --decrypt` does. */
async function decryptLines(source: SopsFile, context: Context): Promise<string> {
  const { file } = source;
  const flat: [string, string][] = [];
  const leaves: Leaf[] = [];
  const lines = source.text.split('\n').map((line, index) => {
    if (line.trim() === '' || line.startsWith('#')) return '';
    const equals = line.indexOf('=');
    if (equals < 0) throw damaged(file, `line ${index + 1} does not parse`);
    const [key, value] = [line.slice(0, equals), line.slice(equals + 1).replaceAll('\\n', '\n')];
    if (key.startsWith('sops_')) {
      flat.push([key.slice('sops_'.length), value]);
      return '';
    }
    const replace = (plain: Buffer): void => {
      lines[index] = `${key}=${plain.toString().replaceAll('\n', '\\n')}`;
    };
    leaves.push({ path: [key], value, replace });
    return line;
  });
  const reason = await decryptWithAge(leaves, readMetadata(unflatten(flat), file), file, context);
  const text = reason ? await runSops(source, reason, context) : lines.join('\n');
  return decodeText(Buffer.from(text), file);
}

/**
 * sops takes a byte-order mark as part of the first key, and a CR as part of a value. So the MAC
 * covers those that were there before encryption, but not those that an editor or git added since.
 */
async function decryptDotenv(source: SopsFile, context: Context): Promise<string> {
  try {
    return await decryptLines(source, context);
  } catch (error) {
    const text = source.bytes.toString();
    const isDamaged = error instanceof CertkeepError && error.code === 'sops-damaged';
    if (!isDamaged || text === source.text) throw error;
    return decryptLines({ ...source, text }, context).catch(() => Promise.reject(error));
  }
}

/** SOPS wraps a file of any other kind as JSON with the one key `data`. */
function wrappedText({ document }: YamlFile, { file, format }: SopsFile): string | undefined {
  const root = document.contents;
  const data = format === 'json' && isMap(root) && root.items.length === 1 && root.get('data');
  return typeof data === 'string' ? decodeText(Buffer.from(data), file) : undefined;
}

export async function decryptConfig(source: SopsFile, context: Context): Promise<YamlData> {
  if (source.format === 'dotenv' || source.format === 'ini') {
    throw new CertkeepError('bad-config', `${printable(source.file)} is not a YAML or JSON file`);
  }
  const yaml = await decryptTree(source, context);
  const text = wrappedText(yaml, source);
  return text === undefined ? readData(yaml) : readYaml({ file: source.file, text });
}

function collect(data: Raw, path: string[], values: Map<string, string>): void {
  if (typeof data === 'string') {
    const key = path.join('.');
    // The items of a list share a key, and providers take lists with commas.
    values.set(key, [values.get(key), data].filter((part) => part !== undefined).join(','));
  } else if (Array.isArray(data)) for (const item of data) collect(item, path, values);
  else for (const [key, value] of data ?? []) collect(value, [...path, key], values);
}

/** The file's text; or for YAML and JSON, its values, with nested keys joined by dots. */
export async function decryptSecrets(
  source: SopsFile,
  context: Context,
): Promise<string | Map<string, string>> {
  if (source.format === 'dotenv') return decryptDotenv(source, context);
  if (source.format === 'ini') return runSops(source, 'it is an INI file', context);
  const yaml = await decryptTree(source, context);
  const text = wrappedText(yaml, source);
  if (text !== undefined) return text;
  const values = new Map<string, string>();
  collect(readData(yaml).root, [], values);
  return values;
}
