import { readBinding } from '../acme/binding.js';
import { openSolvers, type Solvers } from '../challenges/solvers.js';
import { SELF_SIGNED } from '../config/servers.js';
import type { CertSettings, Config } from '../config/settings.js';
import { isWebUrl } from '../config/values.js';
import { checkReaders } from '../live/readers.js';
import { smtpServerOf } from '../notify/email.js';
import { heartbeatUrlOf } from '../notify/heartbeat.js';
import { readSecret } from '../secrets/secrets.js';
import type { Context } from '../system/context.js';
import { CertkeepError, printable, toCertkeepError } from '../system/errors.js';
import { resolveOwnership } from '../system/users.js';
import { readCsrFile, readRootsFile } from '../x509/files.js';
import { keyIdOf } from '../x509/keys.js';

/** `about` is all that the outcome depends on, so certificates that share it share one check. */
interface Check {
  about: unknown[];
  run(): Promise<unknown>;
}

async function checkCsr({ file, keyFile }: NonNullable<CertSettings['csr']>, context: Context) {
  const { keyId } = await readCsrFile(file);
  if (keyIdOf(await readSecret(keyFile, context)) === keyId) return;
  throw new CertkeepError('csr-key-mismatch', `${printable(keyFile)} is not the key of the CSR`, {
    hint: 'Set csrKey to the key that the CSR was made with.',
  });
}

async function checkWebhookFile(file: string, context: Context): Promise<void> {
  if (isWebUrl((await readSecret(file, context)).trim())) return;
  throw new CertkeepError('notify-failed', `${printable(file)} holds no http or https URL`, {
    hint: "Write the webhook's URL there, and nothing else.",
  });
}

function secretChecks(paths: (string | undefined)[], context: Context): Check[] {
  return paths
    .filter((path) => path !== undefined)
    .map((path) => ({ about: ['secret', path], run: () => readSecret(path, context) }));
}

function checksOfHost({ store, notify, heartbeat }: Config, context: Context): Check[] {
  const files = notify.flatMap((target) => ('webhookFile' in target ? target.webhookFile : []));
  const smtp = notify.flatMap((target) => ('email' in target && target.email.smtpUrlFile) || []);
  return [
    ...secretChecks([store?.urlFile, store?.keyFile], context),
    ...files.map((file) => ({
      about: ['webhook', file],
      run: () => checkWebhookFile(file, context),
    })),
    ...smtp.map((file) => ({ about: ['smtp', file], run: () => smtpServerOf(file, context) })),
    ...(heartbeat ? [{ about: ['heartbeat'], run: () => heartbeatUrlOf(heartbeat, context) }] : []),
  ];
}

function checksOf(cert: CertSettings, solvers: Solvers, context: Context): Check[] {
  const checks: Check[] = [cert, ...cert.copies].map(({ owner, group }) => ({
    about: ['ownership', owner, group],
    run: () => resolveOwnership({ owner, group }),
  }));
  const { csr, ca, copies } = cert;
  const secrets = copies.map((copy) => copy.passwordFile);
  if (csr) checks.push({ about: ['csr', csr], run: () => checkCsr(csr, context) });
  if (ca.server !== SELF_SIGNED) {
    for (const each of [ca, ...(cert.fallback ?? []).map((one) => one.ca)]) {
      const { eab, serverCaFile: roots } = each;
      if (eab) checks.push({ about: ['eab', eab], run: () => readBinding(each, context) });
      if (roots) checks.push({ about: ['roots', roots], run: () => readRootsFile(roots) });
    }
    checks.push({
      about: ['challenge', cert.challenge, Object.values(cert.perDomain)],
      async run() {
        const { notes = [] } = await solvers.solverFor(cert, context);
        for (const note of notes) context.log.info(note, { cert: cert.name });
      },
    });
  }
  return [...checks, ...secretChecks(secrets, context)];
}

function createRunner(context: Context): (checks: Check[]) => Promise<CertkeepError[]> {
  const outcomes = new Map<string, CertkeepError | undefined>();
  return async (checks) => {
    const errors: CertkeepError[] = [];
    for (const check of checks) {
      const key = JSON.stringify(check.about);
      if (!outcomes.has(key)) {
        outcomes.set(key, await check.run().then(() => undefined, toCertkeepError));
      }
      context.signal.throwIfAborted();
      const error = outcomes.get(key);
      if (error) errors.push(error);
    }
    return errors;
  };
}

export interface Checked {
  /** Undefined for the top-level options. */
  cert: string | undefined;
  errors: CertkeepError[];
}

const distinct = (errors: CertkeepError[]): CertkeepError[] => [
  ...new Map(errors.map((error) => [error.message, error])).values(),
];

/** Tries the files, users and credentials that the config names, without the network. */
export async function* checkOffline(
  config: Config,
  certs: CertSettings[],
  context: Context,
): AsyncGenerator<Checked> {
  const runChecks = createRunner(context);
  const solvers = openSolvers(context);
  try {
    yield { cert: undefined, errors: distinct(await runChecks(checksOfHost(config, context))) };
    for (const cert of certs) {
      const errors = await runChecks(checksOf(cert, solvers, context));
      yield { cert: cert.name, errors: distinct([...errors, ...(await checkReaders(cert))]) };
    }
  } finally {
    await solvers.close();
  }
}
