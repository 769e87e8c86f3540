// Runs a DNS hook of the user's own acme.sh, which expects that program's functions around it.
import { createHash } from 'node:crypto';
import { mkdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { CertkeepError, printable } from '../../src/system/errors.js';
import { runProgram } from '../../src/system/programs.js';
import { finishAll } from '../../src/system/retry.js';
import { SECOND } from '../../src/system/time.js';
import { duckDomainOf } from '../duckdns-names.js';
import type { Credentials, DnsProvider, ProviderContext, TxtRecord } from '../provider.js';
import { maybeSecret, redact, SECRET_NAME, valueIfReadable } from '../redact.js';
import { findInstallation, readHookVariables, refuseIfOthersCanWrite } from './installation.js';

/** Lends `work` the private directory of this name, which lasts, and keeps everybody else out. */
export type Workspace = (
  name: string,
  work: (directory: string) => Promise<void>,
  signal: AbortSignal,
) => Promise<void>;

/** In seconds. acme.sh itself sleeps for 20, and then looks for the record for 20 minutes. */
const DEFAULTS = {
  ACME_SH_TIMEOUT: 300,
  ACME_SH_PROPAGATION_TIMEOUT: 1200,
  ACME_SH_POLLING_INTERVAL: 10,
};
const SETTLE_SECONDS = 20;

/** The hooks of hosts that are known to keep few values at a name. */
const LIMITS: Partial<Record<string, Pick<DnsProvider, 'maxValuesPerName' | 'storedAt'>>> = {
  dns_acmedns: { maxValuesPerName: 2 },
  dns_duckdns: { maxValuesPerName: 1, storedAt: duckDomainOf },
  dns_he_ddns: { maxValuesPerName: 1 },
};

/** What curl and its like need to find their way. */
const INHERITED = /^(PATH|TZ|SSL_CERT_(FILE|DIR)|CURL_CA_BUNDLE|(https?|all|no)_proxy)$/i;
const DEFAULT_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';

/**
 * $0 is acme.sh, which ends by running its arguments, so it is sourced with `:` alone. Hooks store
 * their settings through _save_conf: ours leaves out what certkeep supplies on every call anyway.
 */
const RUNNER = `
certkeep_hook=$1 certkeep_call=$2 certkeep_name=$3 certkeep_value=$4 _main_domain=$5
umask 077
set -- :
. "$0" || exit
_save_conf() {
  case " $CERTKEEP_SUPPLIED " in *" \${2#SAVED_} "*) return 0 ;; esac
  for certkeep_secret in $CERTKEEP_SECRETS; do
    eval "certkeep_secret=\\$SAVED_$certkeep_secret"
    case $3 in *"$certkeep_secret"*) return 0 ;; esac
  done
  certkeep_text=$(printf %s "$3" | sed "s/'/'\\\\\\\\''/g")
  [ -z "$3" ] || [ -z "$4" ] || certkeep_text=$B64CONF_START$(printf %s "$3" | _base64)$B64CONF_END
  _setopt "$1" "$2" = "'$certkeep_text'"
}
_initpath || exit
. "$certkeep_hook" || exit
"$certkeep_call" "$certkeep_name" "$certkeep_value"
`;

function secondsOf(name: keyof typeof DEFAULTS, credentials: Credentials): number {
  const seconds = Number(credentials.get(name) ?? DEFAULTS[name]);
  if (seconds > 0 && seconds < 1e6) return seconds;
  const cause = `${name} in ${credentials.source(name)} is not a number of seconds above 0`;
  throw new CertkeepError('credentials-invalid', cause, { hint: 'Correct it, or leave it out.' });
}

/** All that the certificate's files set, and from our environment what the hook lists. */
function suppliedTo(listed: string[], credentials: Credentials): Map<string, string> {
  const declared = Object.keys(credentials.declared());
  const supplied = new Map<string, string>();
  // Hooks know nothing of NAME_FILE, but some have a variable of their own that ends so.
  for (const name of [
    ...declared,
    ...declared.map((each) => each.replace(/_FILE$/, '')),
    ...listed,
  ]) {
    const isWanted = listed.includes(name) && !listed.includes(`${name}_FILE`);
    const value = isWanted ? credentials.get(name) : valueIfReadable(credentials, name);
    if (value && /^(?!ACME_SH_)[A-Za-z_]\w*$/.test(name)) supplied.set(name, value);
  }
  return supplied;
}

function environmentOf(supplied: Map<string, string>, directory: string, name: string) {
  const inherited = Object.entries(process.env).filter(([each]) => INHERITED.test(each));
  const secrets = [...supplied].filter(
    ([each, value]) => SECRET_NAME.test(each) && maybeSecret(value),
  );
  const temporary = join(directory, 'tmp');
  return {
    PATH: DEFAULT_PATH,
    ...Object.fromEntries(inherited),
    ...Object.fromEntries(supplied),
    // Some hooks look only for what they saved when they added the record.
    ...Object.fromEntries([...supplied].map(([each, value]) => [`SAVED_${each}`, value])),
    CERTKEEP_SUPPLIED: [...supplied.keys()].join(' '),
    CERTKEEP_SECRETS: secrets.map(([each]) => each).join(' '),
    HOME: directory,
    LE_WORKING_DIR: directory,
    LE_CONFIG_HOME: directory,
    ACCOUNT_CONF_PATH: join(directory, 'account.conf'),
    DOMAIN_CONF: join(directory, `name-${name.slice(0, 240)}.conf`),
    TMPDIR: temporary,
    HTTP_HEADER: join(temporary, 'http.header'),
    NO_TIMESTAMP: '1',
  };
}

export async function openHook(
  hook: string,
  { credentials, log }: ProviderContext,
  workspace: Workspace,
): Promise<DnsProvider> {
  const installation = findInstallation(hook, credentials);
  refuseIfOthersCanWrite(installation);
  const variables = await readHookVariables(installation.hookFile);
  const supplied = suppliedTo(variables.sets.flat(), credentials);
  const timeoutMs = secondsOf('ACME_SH_TIMEOUT', credentials) * SECOND;
  // A secret's path may differ from run to run, as under systemd.
  const identity = [...supplied].filter(([name]) => !name.endsWith('_FILE')).sort();
  const digest = createHash('sha256').update(JSON.stringify(identity));
  const workspaceName = `${hook}-${digest.digest('hex').slice(0, 16)}`;
  const secrets = [...supplied]
    .filter(([name, value]) => maybeSecret(value) || (SECRET_NAME.test(name) && value.length > 2))
    .map(([, value]) => value);
  const list = variables.text ? `takes ${variables.text}` : 'does not list its variables';
  const source = credentials.source(variables.sets[0]?.[0] ?? 'ACME_SH_HOME');
  if (variables.sets.length > 0 && !variables.sets.flat().some((name) => supplied.has(name))) {
    log.warn(`none of the variables of ${hook} is set in ${source}`);
  }

  async function run(call: string, record: TxtRecord, directory: string, signal: AbortSignal) {
    refuseIfOthersCanWrite(installation);
    const env = environmentOf(supplied, directory, record.name);
    await mkdir(env.TMPDIR, { recursive: true, mode: 0o700 });
    for (const file of [env.ACCOUNT_CONF_PATH, env.DOMAIN_CONF]) {
      await writeFile(file, '', { flag: 'a', mode: 0o600 });
    }
    const { script, hookFile } = installation;
    const args = [script, hookFile, call, record.name, record.value, record.domain];
    const options = { cwd: directory, env, timeoutMs, signal, maxBytes: 64 * 1024 };
    try {
      return await runProgram(['/bin/sh', '-c', RUNNER, ...args], options);
    } catch (error) {
      if (!(error instanceof CertkeepError) || error.code !== 'program-timeout') throw error;
      throw new CertkeepError(error.code, error.message.replace('/bin/sh', call), {
        hint: 'Check that the DNS host answers, or raise ACME_SH_TIMEOUT.',
      });
    } finally {
      // Cookies and traces of requests end up there.
      await rm(env.TMPDIR, { recursive: true, force: true });
    }
  }

  function change(action: 'add' | 'rm', record: TxtRecord, signal: AbortSignal): Promise<void> {
    const call = `${hook}_${action}`;
    const work = async (directory: string): Promise<void> => {
      const { status, stdout, stderr } = await run(call, record, directory, signal);
      const [said, complained] = [redact(stdout, secrets), redact(stderr, secrets)];
      log.debug(`${call} ${record.name}: ${said} ${complained}`.trim());
      if (status === 0) return;
      const words = printable(complained || said) || `exit status ${String(status)}`;
      const aside = /invalid domain/i.test(words) ? 'A refused token can read like that. ' : '';
      throw new CertkeepError('provider-failed', `${call} failed for ${record.name}: ${words}`, {
        hint: `${aside}Check ${source}. ${hook} ${list}.`,
      });
    };
    return workspace(workspaceName, work, signal);
  }

  return {
    needsZone: false,
    removesWholeName: true,
    settleSeconds: SETTLE_SECONDS,
    propagationTimeoutSeconds: secondsOf('ACME_SH_PROPAGATION_TIMEOUT', credentials),
    pollingIntervalSeconds: secondsOf('ACME_SH_POLLING_INTERVAL', credentials),
    ...LIMITS[hook],
    note: `${printable(installation.hookFile)} ${list}`,
    async add(records, signal) {
      for (const record of records) await change('add', record, signal);
    },
    remove: (records, signal) => finishAll(records.map((record) => change('rm', record, signal))),
  };
}
