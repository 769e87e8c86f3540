import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { sopsFormatOf } from '../secrets/sops/format.js';
import type { Context } from '../system/context.js';
import { errnoOf, messageOf, printable, toCertkeepError, UsageError } from '../system/errors.js';
import { readFileLimited } from '../system/files.js';
import { decodeText, needsCredentialsDirectory, resolvePath } from '../system/text.js';
import { checkEntries, type RawMap } from '../yaml/data.js';
import { refuseJsonComments } from '../yaml/json-comments.js';
import { Place, type Findings, ConfigError, describeProblem } from '../yaml/problems.js';
import { readYaml } from '../yaml/read.js';
import { loadBundlesFor } from './bundles.js';
import { certNameFault, resolveCert, sharedBy } from './certs.js';
import { checkOneChallenge } from './challenges.js';
import { expandGlob, isGlob } from './glob.js';
import { asMapping, knownEntries, readOptions, type Options } from './options.js';
import {
  certSchema,
  configSchema,
  DEFAULTS,
  defaultsSchema,
  globalSchema,
  type CertOptions,
  type GlobalOptions,
} from './schema.js';
import type { CertSettings, Config, NotifyTarget } from './settings.js';
import { changedAtOf, type ConfigVersion } from './version.js';

/** One config file, before any option is looked at. */
interface Source {
  root: RawMap;
  place: Place;
}

export const SYSTEM_CONFIG = '/etc/certkeep/certs.yaml';
const MAX_CONFIG_BYTES = 16 * 1024 * 1024;
const MAX_NOTES = 50;
/** Below the state directory. */
const OWN_FILE =
  /^\/(\.certkeep|selfsigned-root\.pem$|[^/]+\/(\.current|\.gen-|(key|cert|chain|full|fullchain)\.pem$))/;

interface Reading extends Findings {
  context: Context;
  /** Of all files so far. */
  bytes: number;
  version: ConfigVersion;
}

/** The absolute path of the config that `-c` or the environment names, if either does. */
export function namedConfig(option: string | undefined): string | undefined {
  // A script's `-c "$UNSET"` must not fall through to the host's real config.
  if (option === '') throw new UsageError('bad-usage', '-c was given an empty path');
  const named = option ?? process.env.CERTKEEP_CONFIG;
  return named ? resolve(named) : undefined;
}

/** The config's absolute path. The file need not exist. */
export function findConfig(option: string | undefined): string {
  return namedConfig(option) ?? (existsSync('certs.yaml') ? resolve('certs.yaml') : SYSTEM_CONFIG);
}

async function readSource(file: string, bytes: Buffer, reading: Reading): Promise<Source> {
  reading.bytes += bytes.length;
  if (reading.bytes > MAX_CONFIG_BYTES) {
    throw new UsageError('too-large', 'the config and the files it includes are over 16 MB');
  }
  const text = decodeText(bytes, file);
  refuseJsonComments({ file, text });
  const format = sopsFormatOf(text);
  const data = format
    ? await import('../secrets/sops/decrypt.js').then(({ decryptConfig }) =>
        decryptConfig({ file, bytes, text, format }, reading.context),
      )
    : await readYaml({ file, text });
  for (const problem of data.problems) reading.errors.push(problem);
  const place = Place.rootOf(file, data.lineOf, reading);
  const root = asMapping(data.root, 'the config', place);
  // As in Compose files, `x-` keys hold anchors. `$schema` is for editors.
  for (const key of root.keys()) if (key.startsWith('x-') || key === '$schema') root.delete(key);
  return { root, place };
}

export const readConfigFile = (file: string) =>
  readFileLimited(file, MAX_CONFIG_BYTES, 'the config');

async function readIncludes(globals: Options<GlobalOptions>, main: string, reading: Reading) {
  const sources: Source[] = [];
  const seen = new Set([main]);
  const { directory } = globals.place;
  for (const [index, pattern] of (globals.values.include ?? []).entries()) {
    const report = (error: unknown): undefined => {
      if (error instanceof ConfigError)
        for (const each of error.problems) reading.errors.push(each);
      else
        globals.place
          .at('include')
          .at(index)
          .error(`include: ${messageOf(error)}`);
    };
    const files = isGlob(pattern)
      ? await expandGlob(directory, pattern).catch(report)
      : [resolvePath(directory, pattern)];
    for (const file of files ?? []) {
      if (seen.has(file) || reading.bytes > MAX_CONFIG_BYTES) continue;
      seen.add(file);
      reading.version.files.push(file);
      reading.version.changedAt = Math.max(reading.version.changedAt, changedAtOf(file) ?? 0);
      const source = await readConfigFile(file)
        .then((bytes) => readSource(file, bytes, reading))
        .catch(report);
      if (!source) continue;
      knownEntries({ certs: configSchema.entries.certs }, source.root, source.place);
      sources.push(source);
    }
  }
  return sources;
}

/** Two writers of one path would undo each other's work, and restart services, on every run. */
function claimCopies(cert: CertSettings, place: Place, writers: Map<string, string>): void {
  for (const [index, { path }] of cert.copies.entries()) {
    const stateDir = dirname(cert.directory);
    const at = place.at('copies').at(index);
    const other = writers.get(path);
    const inState = path.startsWith(join(stateDir, '/')) ? path.slice(stateDir.length) : '';
    if (other) at.error(`copies: ${path} is already written by a copy of ${other}`);
    if (OWN_FILE.test(inState)) at.error(`copies: ${path} is one of certkeep's own files`);
    writers.set(path, cert.name);
  }
}

function readCerts(
  sources: Source[],
  defaults: Options<CertOptions>,
  stateDir: string,
  only: string[] | undefined,
) {
  const certs: CertSettings[] = [];
  const defined = new Map<string, Place>();
  const shared = sharedBy(defaults, stateDir);
  const writers = new Map<string, string>();
  const sections = sources.map(({ root, place }) => {
    const parent = place.at('certs');
    return { parent, entries: asMapping(root.get('certs'), 'certs', parent) };
  });
  const count = sections.reduce((sum, { entries }) => sum + entries.size, 0);
  checkEntries(count, 'mapping');
  for (const { parent, entries } of sections) {
    for (const [name, raw] of entries) {
      if (only && !only.includes(name)) continue;
      const place = parent.at(name);
      const fault = certNameFault(name);
      if (fault) place.error(fault);
      // Some file systems ignore case, and would give both one directory.
      const folded = name.normalize().toLowerCase();
      const earlier = defined.get(folded);
      if (earlier) place.error(`${name} is already defined at ${earlier.describe()}`);
      defined.set(folded, place);
      const isMisshapen = raw !== null && !(raw instanceof Map);
      if (isMisshapen && Object.hasOwn(certSchema.entries, name)) {
        place.error(`${name} is an option: indent it under a certificate`);
        continue;
      }
      const own = readOptions(certSchema, asMapping(raw, name, place), place);
      if (isMisshapen) continue;
      const cert = resolveCert(name, own, shared);
      claimCopies(cert, place, writers);
      certs.push(cert);
    }
  }
  return certs;
}

function notifyTargets(targets: GlobalOptions['notify']): NotifyTarget[] {
  return (targets ?? []).map(({ webhook, webhookFile, command, email, events, group }) => {
    const choices = { events: events ?? undefined, group: group ?? undefined };
    if (email) {
      const [from, smtpUrlFile] = [email.from ?? undefined, email.smtpUrlFile ?? undefined];
      return { email: { to: email.to, from, smtpUrlFile }, ...choices };
    }
    if (webhook) return { webhook, ...choices };
    return { ...(webhookFile ? { webhookFile } : { command: command ?? '' }), ...choices };
  });
}

function heartbeatOf({ heartbeat, heartbeatFile }: GlobalOptions): Config['heartbeat'] {
  if (heartbeat) return { url: heartbeat };
  return heartbeatFile ? { file: heartbeatFile } : undefined;
}

function readGlobals({ root, place }: Source): Options<GlobalOptions> {
  const known = knownEntries(configSchema.entries, root, place);
  const own = known.filter(([key]) => Object.hasOwn(globalSchema.entries, key));
  const globals = readOptions(globalSchema, new Map(own.map(([key, , raw]) => [key, raw])), place);
  if (needsCredentialsDirectory(globals.values.stateDir ?? '')) {
    place.at('stateDir').error('stateDir: $CREDENTIALS_DIRECTORY is not set');
  }
  if (globals.values.heartbeat && globals.values.heartbeatFile) {
    place.at('heartbeatFile').error('choose one of heartbeat and heartbeatFile');
  }
  return globals;
}

/** Reads a config from memory as if it stood at `file`, to check one before it is written. */
export async function parseConfig(
  bytes: Buffer,
  file: string,
  context: Context,
  changedAt = 0,
  only?: string[],
): Promise<Config> {
  const version = { files: [file], changedAt };
  const reading: Reading = { context, bytes: 0, version, errors: [], notes: [] };
  const main = await readSource(file, bytes, reading);
  const globals = readGlobals(main);
  const at = main.place.at('defaults');
  const inherited = asMapping(main.root.get('defaults'), 'defaults', at);
  const defaults = readOptions(defaultsSchema, inherited, at);
  checkOneChallenge(defaults.values, at);

  const { values } = globals;
  const stateDir = values.stateDir ?? DEFAULTS.stateDir;
  const included = await readIncludes(globals, file, reading);
  const certs = readCerts([main, ...included], defaults, stateDir, only);
  if (reading.errors.length > 0) throw new ConfigError(reading.errors);

  const notes = reading.notes.slice(0, MAX_NOTES).map(describeProblem);
  if (reading.notes.length > MAX_NOTES) notes.push(`and ${reading.notes.length - MAX_NOTES} more`);
  if (certs.length === 0) notes.push(`${printable(file)} names no certificates`);
  return {
    file,
    version,
    acceptTerms: values.acceptTerms ?? DEFAULTS.acceptTerms,
    stateDir,
    maxConcurrentRenewals: values.maxConcurrentRenewals ?? undefined,
    listenStatus: values.listenStatus ?? undefined,
    notify: notifyTargets(values.notify),
    heartbeat: heartbeatOf(values),
    store: values.store ?? undefined,
    certs,
    notes,
  };
}

/** With `only`, the other certificates are not read, and so may be wrong. */
export async function loadConfig(path: string, context: Context, only?: string[]): Promise<Config> {
  const file = resolve(path);
  try {
    // Before the reading, so that a change made meanwhile counts as a later one.
    const changedAt = changedAtOf(file);
    const config = await parseConfig(await readConfigFile(file), file, context, changedAt, only);
    loadBundlesFor(config, context.log);
    return config;
  } catch (error) {
    if (error instanceof UsageError) throw error;
    if (errnoOf(error) === 'ENOENT') {
      throw new UsageError('config-missing', `there is no config at ${printable(file)}`, {
        hint: 'Name one with -c, or write one with "certkeep add" or "certkeep init".',
      });
    }
    if (errnoOf(error) === 'EISDIR') {
      throw new UsageError('config-missing', `${printable(file)} is a directory, not a config`, {
        hint: `Name the file, such as ${printable(join(file, 'certs.yaml'))}.`,
      });
    }
    const { code, message, hint } = toCertkeepError(error);
    throw new UsageError(code, message, { hint, cause: error });
  }
}
