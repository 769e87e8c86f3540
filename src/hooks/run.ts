import type { CertSettings } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { CertkeepError, messageOf, printable } from '../system/errors.js';
import { failureOf, runProgram } from '../system/programs.js';
import { SECOND } from '../system/time.js';

const DEFAULT_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';

/** What tools need to find their way. A provider module may name its secret anything at all. */
const INHERITED = new Set(
  `PATH HOME USER LOGNAME SHELL TERM TMPDIR TZ TZDIR LANG LANGUAGE LOCALE_ARCHIVE NO_COLOR
   LD_LIBRARY_PATH JAVA_HOME SSL_CERT_FILE SSL_CERT_DIR NO_PROXY no_proxy
   XDG_RUNTIME_DIR XDG_CONFIG_HOME XDG_DATA_HOME XDG_STATE_HOME XDG_CACHE_HOME
   DBUS_SESSION_BUS_ADDRESS DBUS_SYSTEM_BUS_ADDRESS SVDIR
   DOCKER_CONTEXT KUBECONFIG KUBERNETES_SERVICE_HOST KUBERNETES_SERVICE_PORT
   LC_ALL LC_COLLATE LC_CTYPE LC_MESSAGES LC_MONETARY LC_NUMERIC LC_TIME`.split(/\s+/),
);
const ADDRESS = /^(?:(?:https?|all)_proxy|DOCKER_HOST|CONTAINER_HOST)$/i;
const WITH_PASSWORD = /^(?:\w+:\/\/)?[^/]*:(?!\/\/).*@|^https?:\/\/.*@/;

export function hookEnvironment(from: NodeJS.ProcessEnv = process.env): Record<string, string> {
  const env: Record<string, string> = { PATH: DEFAULT_PATH };
  for (const [name, value] of Object.entries(from)) {
    if (value === undefined) continue;
    if (INHERITED.has(name) || (ADDRESS.test(name) && !WITH_PASSWORD.test(value)))
      env[name] = value;
  }
  return env;
}

export async function runPostRun(cert: CertSettings, context: Context): Promise<void> {
  if (cert.postRun === undefined) return;
  const env = {
    ...hookEnvironment(),
    CERTKEEP_NAME: cert.name,
    CERTKEEP_DIR: cert.directory,
    CERTKEEP_DOMAINS: cert.domains.join(' '),
  };
  context.log.debug('running postRun');
  const failure = await runHook(['/bin/sh', '-e', '-c', cert.postRun], context, {
    cwd: cert.directory,
    env,
    timeoutMs: cert.hookTimeoutSeconds * SECOND,
  });
  if (failure === undefined) return;
  throw new CertkeepError('hook-failed', `postRun failed: ${failure}`, {
    hint: 'Fix postRun, or raise hookTimeout.',
  });
}

/** Resolves with the script's error. It may stand for several certificates, so it is told of none. */
export async function runOrderScript(
  option: 'preOrder' | 'postOrder',
  script: string | undefined,
  timeoutSeconds: number | undefined,
  context: Context,
): Promise<CertkeepError | undefined> {
  if (script === undefined || timeoutSeconds === undefined) return undefined;
  context.log.info(`running ${option}`);
  const failure = await runHook(['/bin/sh', '-e', '-c', script], context, {
    cwd: '/',
    env: hookEnvironment(),
    timeoutMs: timeoutSeconds * SECOND,
  });
  if (failure === undefined) return undefined;
  const code = option === 'preOrder' ? 'pre-order-failed' : 'post-order-failed';
  const meanwhile = option === 'preOrder' ? 'Nothing was ordered' : 'What preOrder did still holds';
  return new CertkeepError(code, `${option} failed: ${failure}`, {
    hint: `${meanwhile}. Fix ${option}, or raise hookTimeout.`,
  });
}

/** Runs a reload or restart command, with the service as its last argument. */
export async function runServiceCommand(
  command: string[],
  service: string,
  timeoutSeconds: number,
  context: Context,
): Promise<void> {
  const argv = [...command, service];
  const shown = printable(argv.join(' '), 200);
  context.log.debug(`running ${shown}`);
  const failure = await runHook(argv, context, {
    env: hookEnvironment(),
    timeoutMs: timeoutSeconds * SECOND,
  });
  if (failure === undefined) return;
  throw new CertkeepError('reload-failed', `"${shown}" failed: ${failure}`, {
    hint: 'Check the service, and reloadCommand or restartCommand.',
  });
}

/** Resolves with why the program failed, if it did. */
async function runHook(
  argv: string[],
  { signal }: Context,
  options: { cwd?: string; env: Record<string, string>; timeoutMs: number },
): Promise<string | undefined> {
  try {
    const result = await runProgram(argv, { ...options, signal });
    signal.throwIfAborted();
    return result.status === 0 ? undefined : failureOf(result);
  } catch (error) {
    if (signal.aborted) throw error;
    return printable(messageOf(error));
  }
}
