// What the pipeline puts into a certificate's history.
import type { CertSettings } from '../config/settings.js';
import { callsOf } from '../hooks/services.js';
import { noteHistory, type HistoryEvent } from '../state/history.js';
import type { Job } from './job.js';
import type { Snapshot } from './read.js';
import type { Outcome } from './reconcile.js';

export function note(job: Job, event: HistoryEvent['event'], message: string, code?: string): void {
  noteHistory(job.resources.host, job.cert.name, { event, message, code }, job.context);
}

/** What a new certificate calls for, in the words of the config. */
function hooksOf(cert: CertSettings): string[] {
  return [
    cert.copies.length > 0 && 'copies',
    cert.postRun !== undefined && 'postRun',
    ...callsOf(cert).map(({ verb, service }) => `${verb} ${service}`),
    cert.verify.length > 0 && 'verify',
  ].filter((step) => step !== false);
}

/** Orders, installs and revocations are noted as they happen. This adds how the job ended. */
export function noteOutcome(job: Job, before: Snapshot, outcome: Outcome): void {
  const { state, delivered, error, hostError } = outcome;
  const hooks = delivered && !state.host.pending ? hooksOf(job.cert) : [];
  if (hooks.length > 0) {
    const isNew = state.facts?.fingerprint !== before.facts?.fingerprint;
    const what = isNew || before.host.pending?.newPair ? hooks.join(', ') : 'putting files right';
    const again = hooks.filter((step) => step !== 'verify' && step !== 'copies');
    // Whether they helped is for the daemon's next look to find.
    if (isNew || !before.host.pending?.watched) note(job, 'hooks', `done: ${what}`);
    else if (again.length > 0)
      note(job, 'hooks', `done again, for a stale address: ${again.join(', ')}`);
  }
  if (job.context.signal.aborted) return;
  // An error that only goes on would crowd out the rest. Each failed order counts, as at the CA.
  const known = [before.host.pending?.error?.message, before.host.problem?.message];
  for (const found of [error, hostError]) {
    if (found && !known.includes(found.message)) note(job, 'error', found.message, found.code);
  }
}
