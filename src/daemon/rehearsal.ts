// Doctor's checks for a few certificates, ahead of their renewal, and what is kept of them.
import type { Solvers } from '../challenges/solvers.js';
import type { CertSettings, Config } from '../config/settings.js';
import { examineAll } from '../doctor/examine.js';
import type { Finding } from '../doctor/finding.js';
import type { FileStore } from '../state/files.js';
import { noteHistory } from '../state/history.js';
import { readRehearsed, saveRehearsed, type Rehearsed } from '../state/observed.js';
import type { Context } from '../system/context.js';

const MOST_FINDINGS = 20;

export interface RehearsalScope {
  config: Config;
  host: FileStore;
  /** The engine's, so that a probe and an order share a listener instead of competing for it. */
  solvers: Solvers;
  httpPort: number;
  context: Context;
}

/** Whether a failed check would stop a renewal. */
function endangers({ result, code }: Finding, reachedItself: boolean): boolean {
  // ACME does without a true clock, and a DNS host that minds fails its own check.
  if (result !== 'failed' || code === 'clock-wrong') return false;
  return code !== 'probe-unreachable' || reachedItself;
}

/** The record of a rehearsal, given that of the one before. */
export function judge(
  found: Finding[],
  last: Rehearsed | undefined,
  { serial, at }: { serial: string; at: number },
): Rehearsed {
  const before = last?.serial === serial ? last : undefined;
  // If the CA got through while the probe did not, the probe proves nothing any more.
  const hadReached = last?.reachedItself === true && (before !== undefined || last.failures === 0);
  const failedBefore = before?.findings.filter(({ result }) => result === 'failed') ?? [];
  const findings = found
    .filter(({ result }) => result !== 'ok')
    .map((finding): Rehearsed['findings'][number] => {
      const { check, code = check, message, hint = null, fallback } = finding;
      const fails = endangers(finding, hadReached);
      const alike = failedBefore.filter((was) => was.fallback === fallback);
      const confirmed = fails && alike.some((was) => was.check === check || was.confirmed);
      const result = fails ? 'failed' : 'warning';
      return { check, result, code, message, hint, confirmed, ...(fallback && { fallback }) };
    })
    .sort((a, b) => a.result.localeCompare(b.result))
    .slice(0, MOST_FINDINGS);
  const failures = findings[0]?.result === 'failed' ? (before?.failures ?? 0) + 1 : 0;
  const probes = found.filter(({ check }) => check === 'http');
  const reached = probes.length > 0 && probes.every(({ result }) => result === 'ok');
  return { at, serial, failures, findings, reachedItself: hadReached || reached };
}

/** `serials` has the installed certificate of each. No order is placed and no lock is taken. */
export async function rehearse(scope: RehearsalScope, serials: Map<CertSettings, string>) {
  const { config, host, solvers, httpPort, context } = scope;
  const options = { httpPort, rehearsal: { solvers } };
  const reports = await examineAll(config, [...serials.keys()], options, context);
  for (const [index, [cert, serial]] of [...serials].entries()) {
    const last = await readRehearsed(host, cert);
    const at = context.clock.now();
    const record = judge(reports[index]?.findings ?? [], last, { serial, at });
    for (const { code, message, hint } of record.findings) {
      if (last?.findings.some((was) => was.code === code)) continue;
      context.log.warn(`rehearsal: ${message}`, { cert: cert.name, code, hint: hint ?? undefined });
    }
    for (const { code, message, confirmed } of record.findings) {
      if (!confirmed || last?.findings.some((was) => was.confirmed && was.code === code)) continue;
      noteHistory(
        host,
        cert.name,
        { event: 'error', code, message: `rehearsal: ${message}` },
        context,
      );
    }
    if (record.failures === 0) {
      context.log[last?.failures ? 'info' : 'debug']('the rehearsal passed', { cert: cert.name });
    }
    await saveRehearsed(host, cert, record);
  }
}
