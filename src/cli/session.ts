import type { CertSettings, Config } from '../config/settings.js';
import { systemClock, type Context } from '../system/context.js';
import { printable, toCertkeepError, UsageError } from '../system/errors.js';
import { createOutput, type Output } from './output.js';

export type Flags = Record<string, string | boolean | string[] | undefined>;

/** What every command is given. */
export interface Session {
  /** Its signal aborts on SIGINT and SIGTERM. */
  context: Context;
  output: Output;
  json: boolean;
  verbose: boolean;
  /** As given with `-c`. */
  configPath: string | undefined;
  /** Shows the config's notes as warnings. */
  loadConfig(): Promise<Config>;
  /** The named certificates, or all of them if no name is given. */
  select(config: Config, names: string[]): CertSettings[];
  print(text: string): void;
  printJson(value: unknown): void;
  report(error: unknown, cert?: string): void;
}

function select(config: Config, names: string[]): CertSettings[] {
  if (names.length === 0) return config.certs;
  const byName = new Map(config.certs.map((cert) => [cert.name, cert]));
  return [...new Set(names)].map((name) => {
    const cert = byName.get(name);
    if (cert) return cert;
    const known = [...byName.keys()].slice(0, 10).join(', ') + (byName.size > 10 ? ', …' : '');
    throw new UsageError('unknown-cert', `${config.file} has no certificate "${printable(name)}"`, {
      hint: byName.size > 0 ? `It has: ${known}` : 'Add it under `certs`.',
    });
  });
}

export function openSession(flags: Flags, signal: AbortSignal): Session {
  const json = flags.json === true;
  const verbose = flags.verbose === true;
  const configPath = typeof flags.config === 'string' ? flags.config : undefined;
  const output = createOutput({ json, verbose });
  const { log } = output;
  const context = { clock: systemClock, log, signal };
  const print = (text: string): void => {
    process.stdout.write(text.endsWith('\n') ? text : `${text}\n`);
  };
  return {
    context,
    output,
    json,
    verbose,
    configPath,
    async loadConfig() {
      const { findConfig, loadConfig } = await import('../config/load.js');
      const config = await loadConfig(findConfig(configPath), context);
      for (const note of config.notes) log.warn(note);
      return config;
    },
    select,
    print,
    printJson: (value) => print(JSON.stringify(value, null, 2)),
    report(cause, cert) {
      const { code, message, hint } = toCertkeepError(cause);
      log.error(message, { cert, code, hint });
      const origin = toCertkeepError(cause).cause;
      if (code === 'unexpected' && origin instanceof Error) log.debug(origin.stack ?? '');
    },
  };
}
