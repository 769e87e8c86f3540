import type { CertSettings } from '../config/settings.js';
import { askServed, isAmiss, type Served } from '../hooks/served.js';
import { readLive } from '../live/live.js';
import { CertkeepError, printable, toCertkeepError } from '../system/errors.js';
import { createLimiter } from '../system/retry.js';
import { errorJson } from './batch.js';
import { paint } from './output.js';
import type { Session } from './session.js';

const COLOURS = { ok: 'green', incomplete: 'yellow', stale: 'red', down: 'red' } as const;

interface Verified {
  name: string;
  addresses: Served[];
  error?: CertkeepError;
}

async function verify(cert: CertSettings, signal: AbortSignal): Promise<Verified> {
  const { name } = cert;
  try {
    if (cert.verify.length === 0) return { name, addresses: [] };
    const live = readLive(cert.directory);
    if (live && !live.facts.selfSigned) {
      return { name, addresses: await askServed(cert, live, signal) };
    }
    const hint = `Run \`certkeep issue ${name}\`.`;
    throw new CertkeepError('not-issued', 'it has no real certificate yet', { hint });
  } catch (error) {
    signal.throwIfAborted();
    return { name, addresses: [], error: toCertkeepError(error) };
  }
}

function describe({ address, ip, state, error }: Served): string {
  const label = paint(state.padEnd(10), COLOURS[state], process.stdout);
  const place = ip === null || address.includes(ip) ? address : `${address} at ${ip}`;
  const line = `  ${label}  ${printable(error?.message ?? place, 1000)}`;
  return error?.hint ? `${line}\n${' '.repeat(14)}${error.hint}` : line;
}

export async function run(session: Session, names: string[]): Promise<number> {
  const config = await session.loadConfig();
  const certs = session
    .select(config, names)
    .filter((cert) => names.length > 0 || cert.verify.length > 0);
  const limit = createLimiter(64);
  const results = await Promise.all(
    certs.map((cert) => limit(() => verify(cert, session.context.signal))),
  );
  for (const { name, addresses, error } of results) {
    if (error) session.report(error, name);
    else if (session.json) continue;
    else if (addresses.length === 0) session.print(`${name} has no \`verify\` address.`);
    else session.print([name, ...addresses.map(describe)].join('\n'));
  }
  if (session.json) {
    session.printJson({
      certs: results.map((each) => ({ ...each, error: errorJson(each.error) })),
    });
  } else if (results.length === 0) session.print('No certificate has a `verify` address.');
  return results.some(({ addresses, error }) => error ?? addresses.some(isAmiss)) ? 1 : 0;
}
