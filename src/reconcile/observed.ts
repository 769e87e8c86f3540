// The part of a certificate's status that the daemon's watching and rehearsals fill in.
import type { Observed, Rehearsed, Watched } from '../state/observed.js';
import { DAY } from '../system/time.js';

export interface ObservedStatus {
  /** What each IP address behind `verify` served. Absent until a daemon has looked. */
  watched?: { at: string; serial: string; addresses: Watched['addresses'] };
  /** The checks that did not pass. Absent until a daemon has rehearsed the coming renewal. */
  rehearsal?: { at: string; failures: number; atRisk: boolean; findings: Rehearsed['findings'] };
}

export function observedStatus(
  { watched, rehearsed }: Observed,
  serial: string | undefined,
  now: number,
): ObservedStatus {
  const status: ObservedStatus = {};
  // A renewal does not mend an address, so this stands until the next look, if a daemon is there.
  if (watched && (watched.serial === serial || now < watched.at + DAY)) {
    const { addresses } = watched;
    status.watched = { at: new Date(watched.at).toISOString(), serial: watched.serial, addresses };
  }
  if (rehearsed && rehearsed.serial === serial) {
    const { failures, findings } = rehearsed;
    const atRisk = findings.some(({ confirmed }) => confirmed);
    status.rehearsal = { at: new Date(rehearsed.at).toISOString(), failures, atRisk, findings };
  }
  return status;
}

/** What was found twice in a row, and so needs a person. */
export function isConfirmedWrong({ watched, rehearsal }: ObservedStatus): boolean {
  return rehearsal?.atRisk === true || watched?.addresses.some((a) => a.confirmed) === true;
}
