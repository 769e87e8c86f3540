import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { isModulePath } from '../config/values.js';
import { UsageError } from '../system/errors.js';
import { needsCredentialsDirectory } from '../system/text.js';
import type { Flags, Session } from './session.js';

export function textOf(flag: Flags[string]): string | undefined {
  return typeof flag === 'string' && flag !== '' ? flag : undefined;
}

/** A typed path is relative to where it was typed, but a path in the config to the config. */
export function pathOf(flag: Flags[string]): string | undefined {
  const path = textOf(flag);
  if (path === undefined || needsCredentialsDirectory(path)) return path;
  // No shell has seen an answer to a question, and none expands `--webroot=~/www`.
  return resolve(path.replace(/^~(?=\/|$)/, () => homedir()));
}

export function providerOf(flag: Flags[string]): string | undefined {
  return isModulePath(textOf(flag) ?? '') ? pathOf(flag) : textOf(flag);
}

/** The command, as it must be typed to find that config again. */
export function commandFor({ configPath }: Session): string {
  if (configPath === undefined) return 'certkeep';
  const isWord = /^[\w./@+:-]+$/.test(configPath);
  return `certkeep -c ${isWord ? configPath : `'${configPath.replaceAll("'", `'\\''`)}'`}`;
}

export function readHttpPort(flags: Flags): number {
  const port = Number(flags.httpPort ?? 80);
  if (Number.isInteger(port) && port > 0 && port < 65536) return port;
  throw new UsageError('bad-usage', '--http-port takes a number from 1 to 65535');
}
