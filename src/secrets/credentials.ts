import { createHash } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { DESCRIPTIONS } from '../../providers/descriptions/index.js';
import type { Credentials } from '../../providers/provider.js';
import type { Context } from '../system/context.js';
import { CertkeepError, printable, toCertkeepError } from '../system/errors.js';
import { decodeText, resolvePath } from '../system/text.js';
import { parseEnvironmentFile } from './environment-file.js';
import {
  explainReadFault,
  MAX_SECRET_BYTES,
  readSecret,
  readSecretContent,
  withoutFinalNewline,
} from './secrets.js';
import { sopsFormatOf } from './sops/format.js';

export interface CredentialSources {
  environmentFile?: string;
  /** `VAR_FILE` to path. */
  credentialFiles: Record<string, string>;
}

/** One place to look for variables. */
interface Layer {
  label: string;
  variables: Map<string, string>;
  /** What each `NAME_FILE` holds. A failure counts only once a provider asks for `NAME`. */
  files: Map<string, string | CertkeepError>;
}

/**
 * The built-in providers' part of the process's environment. The rest changes from run to run, so
 * it would defeat the back-off if it were in the digest, and its `_FILE`s are not ours to open.
 */
const PROVIDER_VARIABLES = new Set(
  Object.values(DESCRIPTIONS)
    .flatMap(({ variables }) => variables.flatMap(({ names }) => names))
    .concat('LEGO_DISABLE_CNAME_SUPPORT', 'ACME_SH_HOME')
    .flatMap((name) => [name, `${name}_FILE`]),
);
/** Settings such as AWS_CONFIG_FILE and an `exec` program's LOG_FILE, which hold no secret. */
const PLAIN_PATH = /(^|_)(CONFIG|CERT|CA|LOG)_FILE$/;
const NAMED = 'credentialFiles';
const MAX_WARNINGS = 5;

async function openLayer(
  label: string,
  entries: Iterable<[string, string]>,
  directory: string,
  context: Context,
): Promise<Layer> {
  const layer: Layer = { label, variables: new Map(), files: new Map() };
  for (const [name, value] of entries) {
    if (value === '') continue;
    const isFile = name.endsWith('_FILE');
    const resolved = isFile ? resolvePath(directory, value) : value;
    layer.variables.set(name, resolved);
    if (!isFile || (label !== NAMED && PLAIN_PATH.test(name))) continue;
    layer.files.set(name, await readSecret(resolved, context).catch(toCertkeepError));
  }
  return layer;
}

async function openEnvironmentFile(file: string, context: Context): Promise<Layer> {
  const content = await readSecretContent(file, context);
  const { variables, warnings } =
    typeof content === 'string'
      ? parseEnvironmentFile(content, file)
      : { variables: content, warnings: [] };
  for (const warning of warnings.slice(0, MAX_WARNINGS)) {
    context.log.warn(warning, { code: 'environment-file-line' });
  }
  return openLayer(file, variables, dirname(resolvePath('.', file)), context);
}

/** For a provider module's `NAME_FILE` in the environment, which is not known until it asks. */
function readPlainFileNow(path: string): string {
  const file = resolvePath('.', path);
  try {
    const stats = statSync(file);
    if (stats.isFile() && stats.size <= MAX_SECRET_BYTES) {
      const text = decodeText(readFileSync(file), file);
      if (!sopsFormatOf(text)) return withoutFinalNewline(text);
    }
  } catch (error) {
    throw explainReadFault(error, file);
  }
  throw new CertkeepError(
    'secret-unreadable',
    `${printable(file)} is not an unencrypted file of at most 1 MB`,
    { hint: 'Name it under credentialFiles instead of in the environment.' },
  );
}

function lookUp({ variables, files }: Layer, name: string): string | undefined {
  const path = variables.get(`${name}_FILE`);
  if (variables.has(name) || path === undefined) return variables.get(name);
  const content = files.get(`${name}_FILE`) ?? readPlainFileNow(path);
  if (typeof content !== 'string') throw content;
  return content === '' ? undefined : content;
}

function digestOf(layers: Layer[]): string {
  const values = layers.map(({ variables, files }) =>
    [...variables.keys()].sort().map((name) => {
      const content = files.get(name);
      return [name, variables.get(name), typeof content === 'string' ? content : null];
    }),
  );
  return createHash('sha256').update(JSON.stringify(values)).digest('hex');
}

/** Reads everything now, so that a provider sees one consistent set of values. */
export async function loadCredentials(
  { environmentFile, credentialFiles }: CredentialSources,
  context: Context,
): Promise<Credentials & { digest: string }> {
  const named = await openLayer(NAMED, Object.entries(credentialFiles), '.', context);
  for (const content of named.files.values()) if (typeof content !== 'string') throw content;
  const inherited = Object.entries(process.env).flatMap(([name, value]): [string, string][] =>
    value ? [[name, value]] : [],
  );
  const ours = inherited.filter(([name]) => PROVIDER_VARIABLES.has(name));
  const environment = await openLayer('the environment', ours, '.', context);
  const file = environmentFile ? [await openEnvironmentFile(environmentFile, context)] : [];
  const layers = [named, ...file, environment];
  const digest = digestOf(layers);
  environment.variables = new Map([...inherited, ...environment.variables]);

  return {
    digest,
    get(...names) {
      for (const layer of layers) {
        for (const name of names) {
          const value = lookUp(layer, name);
          if (value !== undefined) return value;
        }
      }
      return undefined;
    },
    declared() {
      const declared = new Map(file[0]?.variables);
      for (const [name, path] of named.variables) {
        declared.set(name, path).delete(name.slice(0, -'_FILE'.length));
      }
      return Object.fromEntries(declared);
    },
    source(name) {
      for (const { label, variables } of layers) {
        const source = variables.has(name) ? label : variables.get(`${name}_FILE`);
        if (source !== undefined) return printable(source);
      }
      return environmentFile ?? 'an environmentFile or the environment';
    },
  };
}
