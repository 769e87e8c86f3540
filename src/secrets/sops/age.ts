import { homedir } from 'node:os';
import { join } from 'node:path';
import type { Context } from '../../system/context.js';
import { CertkeepError, errnoOf, printable } from '../../system/errors.js';
import { readFileLimited } from '../../system/files.js';
import { runProgram } from '../../system/programs.js';
import { decodeText, resolvePath } from '../../system/text.js';
import { type KeyGroup, damaged } from './values.js';

const MAX_KEY_BYTES = 1024 * 1024;
const KEY_COMMAND_TIMEOUT_MS = 60_000;

export interface AgeSearch {
  dataKey?: Buffer;
  /** Each place that was looked in, with what was there. */
  tried: string[];
  /** Some identity is of a kind that only the sops program can use. */
  sawOtherIdentity: boolean;
}

function defaultKeyFile(): string {
  const native = process.platform === 'darwin' ? 'Library/Application Support' : '.config';
  const { XDG_CONFIG_HOME: configHome = '' } = process.env;
  return join(configHome === '' ? join(homedir(), native) : configHome, 'sops/age/keys.txt');
}

async function readKeyFile(path: string): Promise<string> {
  return decodeText(await readFileLimited(path, MAX_KEY_BYTES, 'an age key file'), path);
}

/** Like sops, splits the command into words without a shell. */
async function runKeyCommand(command: string, recipient: string, context: Context) {
  const argv = (command.match(/(?:"[^"]*"|'[^']*'|\\.|[^\s"'\\])+/g) ?? []).map((word) =>
    word.replace(/"([^"]*)"|'([^']*)'|\\(.)/g, '$1$2$3'),
  );
  const { status, stdout } = await runProgram(argv, {
    env: { ...process.env, SOPS_AGE_RECIPIENT: recipient },
    timeoutMs: KEY_COMMAND_TIMEOUT_MS,
    signal: context.signal,
  });
  if (status !== 0) throw new CertkeepError('sops-no-key', 'the key command failed');
  return stdout;
}

type KeySource = [label: string, read: () => Promise<string>];

function keySources(recipients: string[], context: Context): KeySource[] {
  const { SOPS_AGE_KEY: key, SOPS_AGE_KEY_FILE: file, SOPS_AGE_KEY_CMD: command } = process.env;
  const sources: KeySource[] = [];
  if (key) sources.push(['SOPS_AGE_KEY', () => Promise.resolve(key)]);
  // Its value is not shown: it is easily set to the key itself by mistake.
  if (file) sources.push(['SOPS_AGE_KEY_FILE', () => readKeyFile(resolvePath('.', file))]);
  for (const recipient of command ? recipients : []) {
    sources.push(['SOPS_AGE_KEY_CMD', () => runKeyCommand(command ?? '', recipient, context)]);
  }
  sources.push([printable(defaultKeyFile()), () => readKeyFile(defaultKeyFile())]);
  return sources;
}

/** Opens the file's data key with the first of the user's age identities that fits. */
export async function findDataKey(
  stanzas: KeyGroup['age'],
  file: string,
  context: Context,
): Promise<AgeSearch> {
  const age = await import('age-encryption');
  const tried = new Set<string>();
  let sawOtherIdentity = false;
  const recipients = stanzas.map(({ recipient }) => recipient);
  for (const [label, read] of keySources(recipients, context)) {
    const text = await read().catch((error: unknown) => {
      context.signal.throwIfAborted();
      tried.add(`${label} (${errnoOf(error) === 'ENOENT' ? 'not found' : 'failed'})`);
    });
    if (text === undefined) continue;
    tried.add(`${label} (no matching key)`);
    sawOtherIdentity ||= /AGE-PLUGIN-|BEGIN AGE ENCRYPTED|^age-encryption\.org/m.test(text);
    for (const identity of text.replace(/^[ \t]*#.*/gm, '').match(/AGE-SECRET-KEY-[\w-]+/g) ?? []) {
      // The library's errors may quote the identity, so none is passed on.
      const recipient = await Promise.resolve(identity)
        .then(age.identityToRecipient)
        .catch(() => undefined);
      const stanza = stanzas.find((each) => each.recipient === recipient);
      if (!stanza) continue;
      try {
        const decrypter = new age.Decrypter();
        decrypter.addIdentity(identity);
        const dataKey = Buffer.from(await decrypter.decrypt(age.armor.decode(stanza.enc)));
        return { dataKey, tried: [], sawOtherIdentity };
      } catch {
        throw damaged(file, 'its data key does not decrypt');
      }
    }
  }
  return { tried: [...tried], sawOtherIdentity };
}
