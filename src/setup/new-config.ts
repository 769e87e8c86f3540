import { resolve } from 'node:path';
import type { Session } from '../cli/session.js';
import { namedConfig, parseConfig } from '../config/load.js';
import type { Config } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { UsageError } from '../system/errors.js';
import { ConfigError } from '../yaml/problems.js';
import { refuseExisting } from './new-files.js';

/** Where `init` and `import` write. `hint` is for when a file is there already. */
export async function newConfigPath({ configPath }: Session, hint: string): Promise<string> {
  const file = namedConfig(configPath) ?? resolve('certs.yaml');
  await refuseExisting(file, hint);
  return file;
}

/** Loads a config that is not yet written, so its errors come without file and line. */
export async function loadDraft(text: string, file: string, context: Context): Promise<Config> {
  try {
    return await parseConfig(Buffer.from(text), file, context);
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    throw new UsageError('bad-usage', error.problems.map(({ message }) => message).join('; '));
  }
}

/** The command, as it must be typed to find that config again. */
export function commandFor({ configPath }: Session): string {
  if (configPath === undefined) return 'certkeep';
  const isWord = /^[\w./@+:-]+$/.test(configPath);
  return `certkeep -c ${isWord ? configPath : `'${configPath.replaceAll("'", `'\\''`)}'`}`;
}
