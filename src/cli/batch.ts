import type { CertSettings, Config } from '../config/settings.js';
import { validMinDaysWarning } from '../plan/due.js';
import type { CertStatus, Engine, JobOptions, JobResult } from '../reconcile/engine.js';
import type { CertkeepError } from '../system/errors.js';
import { formatDuration, formatTime } from '../system/time.js';
import { paint } from './output.js';
import type { Session } from './session.js';

export function errorJson(error: CertkeepError | undefined): object | null {
  return error ? { code: error.code, message: error.message, hint: error.hint ?? null } : null;
}

/** Warnings, such as of a `validMinDays` that cannot be honoured, are given for as long as they hold. */
export function printWarnings(session: Session, cert: CertSettings, status: CertStatus): void {
  for (const text of status.warnings) session.context.log.warn(text, { cert: cert.name });
  if (status.state !== 'valid') return;
  const warning = validMinDaysWarning(cert, {
    notBefore: Date.parse(status.notBefore ?? ''),
    notAfter: Date.parse(status.notAfter ?? ''),
  });
  if (warning) session.context.log.warn(warning, { cert: cert.name });
}

/** What is being served while the failure lasts, and when certkeep tries again. */
function outlook(status: CertStatus, error: CertkeepError, now: number): string {
  const { state, notAfter, retryAt, hooksPending } = status;
  if (state === 'missing' && error.code === 'permission-denied') {
    return "This user may not read or write the certificate's files, so what they hold is unknown.";
  }
  const left = formatDuration(Date.parse(notAfter ?? '') - now);
  const subject =
    error.code === 'revocation-pending' ? 'Its replacement' : 'The current certificate';
  const valid = `${subject} is valid for another ${left}.`;
  const served = {
    missing: 'There is no certificate to serve.',
    placeholder: 'A self-signed placeholder is in place.',
    expired: 'The current certificate has expired.',
    revoked: status.pendingRevocations.includes(status.serial ?? '')
      ? 'The compromised certificate is still in use, and not revoked yet.'
      : 'The current certificate is revoked.',
    valid,
    due: valid,
  }[state];
  if (state === 'valid' && hooksPending) {
    return 'The certificate is installed. The next run tries this again, and orders nothing.';
  }
  return retryAt ? `${served} Next try: ${formatTime(Date.parse(retryAt))}.` : served;
}

function summaryOf({ action, error, status }: JobResult): string {
  const { stdout } = process;
  const time = (iso: string | null): string => formatTime(Date.parse(iso ?? ''));
  if (action === 'waiting') return paint(`waiting until ${time(status.retryAt)}`, 'yellow', stdout);
  if (action === 'issued' && status.missingNames.length > 0) {
    return paint(`issued without ${status.missingNames.join(', ')}`, 'yellow', stdout);
  }
  if (action === 'issued' && error?.code === 'revocation-pending') {
    return paint('issued, but the old certificate is not revoked yet', 'red', stdout);
  }
  if (error)
    return paint(
      `${action === 'issued' ? 'issued, but ' : ''}failed (${error.code})`,
      'red',
      stdout,
    );
  if (status.state === 'revoked') {
    return paint(`revoked, and waiting until ${time(status.renewAt)}`, 'yellow', stdout);
  }
  if (status.notAfter === null) return status.state;
  const done = { issued: 'issued', deployed: 'put to use', none: 'nothing to do' }[action];
  const by = action === 'issued' && status.fallback ? ' by a fallback CA' : '';
  return `${paint(done + by, 'green', stdout)}, valid until ${time(status.notAfter)}`;
}

interface Batch {
  config: Config;
  engine: Engine;
  certs: CertSettings[];
}
type BatchOptions = Omit<JobOptions, 'mode' | 'onResult'>;

/** Runs one batch and prints how it went. `extra` joins the JSON result. */
export async function runPass(session: Session, batch: Batch, options: BatchOptions, extra = {}) {
  return (await runAndPrint(session, batch, options, () => Promise.resolve(extra))).status;
}

/** What `afterwards` finds, once the jobs have ended, joins the JSON result. */
export async function runAndPrint<Extra extends object>(
  session: Session,
  { config, engine, certs }: Batch,
  options: BatchOptions,
  afterwards: () => Promise<Extra>,
) {
  const { context, output } = session;
  const onResult = ({ name, error, status }: JobResult): void => {
    output.endProgress(name);
    if (!error || (context.signal.aborted && error.code === 'interrupted')) return;
    const hint = [error.hint, outlook(status, error, context.clock.now())]
      .filter(Boolean)
      .join('\n');
    context.log.error(error.message, { cert: name, code: error.code, hint });
  };
  output.showProgress();
  const results = await engine.run(certs, { ...options, mode: 'issue', onResult });
  output.endProgress();
  const cut = results.filter(({ error }) => error?.code === 'interrupted');
  if (context.signal.aborted && cut.length > 0) {
    // What was asked for is on record only once a certificate's turn has come.
    const asked = options.regenerate ? 'regenerate' : options.force && 'issue --force';
    const names = cut.filter(({ action }) => action !== 'issued').map(({ name }) => name);
    const hint =
      asked && names.length > 0
        ? `To finish, run \`certkeep ${asked} ${names.join(' ')}\`.`
        : 'The next run takes up what is unfinished.';
    context.log.error('interrupted', { code: 'interrupted', hint });
  }
  certs.forEach((cert, index) => {
    const result = results[index];
    if (result && result.action !== 'issued') printWarnings(session, cert, result.status);
  });
  const storeError = engine.storeError();
  if (storeError && !results.some(({ error }) => error?.code === storeError.code)) {
    session.report(storeError);
  }
  const extra = await afterwards();
  if (session.json) {
    const entries = results.map(({ status, action, reason, error }) => {
      return { ...status, action, reason, error: errorJson(error) };
    });
    session.printJson({ ...extra, certs: entries });
  } else if (results.length === 0) session.print('The config has no certificates.');
  else session.print(results.map((result) => `${result.name}: ${summaryOf(result)}`).join('\n'));
  if (config.notify.length > 0 && !context.signal.aborted) {
    await (await import('../notify/notifier.js')).notifyOnce(config, results, context);
  }
  return { status: storeError || results.some(({ error }) => error) ? 1 : 0, results, extra };
}
