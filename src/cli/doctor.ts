import { openSolvers } from '../challenges/solvers.js';
import { resolveServer } from '../config/servers.js';
import type { CertSettings } from '../config/settings.js';
import { requireTerms } from '../config/terms.js';
import { examine, type Tools } from '../doctor/examine.js';
import { failed, type Finding } from '../doctor/finding.js';
import { openTrials } from '../doctor/trial.js';
import { openFileStore } from '../state/files.js';
import { forCert } from '../system/context.js';
import { printable, UsageError } from '../system/errors.js';
import { createLimiter } from '../system/retry.js';
import { paint } from './output.js';
import type { Flags, Session } from './session.js';

const COLOURS = { ok: 'green', warning: 'yellow', failed: 'red' } as const;

function describe({ check, result, message, hint }: Finding): string {
  const label = paint(result.padEnd(7), COLOURS[result], process.stdout);
  const line = `  ${label}  ${check.padEnd(9)}  ${printable(message, 1000)}`;
  return hint ? `${line}\n${' '.repeat(22)}${printable(hint, 1000)}` : line;
}

function readPort(flag: Flags[string]): number {
  const port = Number(flag ?? 80);
  if (Number.isInteger(port) && port > 0 && port < 65536) return port;
  throw new UsageError('bad-usage', '--http-port takes a number from 1 to 65535');
}

export async function run(session: Session, names: string[], flags: Flags): Promise<number> {
  const httpPort = readPort(flags.httpPort);
  const server =
    typeof flags.trialServer === 'string' ? resolveServer(flags.trialServer) : undefined;
  const config = await session.loadConfig();
  const certs = session.select(config, names);
  requireTerms(config, certs);
  const tools: Tools = {
    store: config.store ? undefined : openFileStore(config.stateDir),
    solvers: openSolvers(session.context),
    trials: flags.trial || server ? await openTrials(server) : undefined,
    httpPort,
    directories: new Map(),
  };
  const { signal } = session.context;
  const reportOn = async (cert: CertSettings) => {
    const { name } = cert;
    if (signal.aborted) return { name, findings: [] };
    const findings = await examine(cert, tools, forCert(session.context, name)).catch(
      (error: unknown) => [failed('doctor', error)],
    );
    if (!session.json && !signal.aborted)
      session.print([name, ...findings.map(describe)].join('\n'));
    return { name, findings };
  };
  const limit = createLimiter(config.maxConcurrentRenewals ?? 5);
  try {
    const reports = await Promise.all(certs.map((cert) => limit(() => reportOn(cert))));
    // Only now, when every probe has been taken down again.
    signal.throwIfAborted();
    if (session.json) session.printJson({ certs: reports });
    return reports.some(({ findings }) => findings.some((f) => f.result === 'failed')) ? 1 : 0;
  } finally {
    await tools.trials?.close();
    await tools.solvers.close();
  }
}
