import { resolveServer } from '../config/servers.js';
import { requireTerms } from '../config/terms.js';
import { examineAll, type Report } from '../doctor/examine.js';
import type { Finding } from '../doctor/finding.js';
import { printable } from '../system/errors.js';
import { readHttpPort } from './flags.js';
import { paint } from './output.js';
import type { Flags, Session } from './session.js';

const COLOURS = { ok: 'green', warning: 'yellow', failed: 'red' } as const;

function describe({ check, result, message, hint }: Finding): string {
  const label = paint(result.padEnd(7), COLOURS[result], process.stdout);
  const line = `  ${label}  ${check.padEnd(9)}  ${printable(message, 1000)}`;
  return hint ? `${line}\n${' '.repeat(22)}${printable(hint, 1000)}` : line;
}

export async function run(session: Session, names: string[], flags: Flags): Promise<number> {
  const httpPort = readHttpPort(flags);
  const server =
    typeof flags.trialServer === 'string' ? resolveServer(flags.trialServer) : undefined;
  const config = await session.loadConfig();
  const certs = session.select(config, names);
  requireTerms(config, certs);
  const trial = flags.trial || server ? { server } : undefined;
  const onReport = ({ name, findings }: Report): void => {
    if (!session.json) session.print([name, ...findings.map(describe)].join('\n'));
  };
  const reports = await examineAll(config, certs, { httpPort, trial, onReport }, session.context);
  if (session.json) session.printJson({ certs: reports });
  return reports.some(({ findings }) => findings.some((f) => f.result === 'failed')) ? 1 : 0;
}
