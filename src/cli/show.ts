import type { CertDetails } from '../reconcile/details.js';
import { checkRecordsReadable } from '../state/files.js';
import { printable } from '../system/errors.js';
import { formatTime } from '../system/time.js';
import type { Session } from './session.js';
import { isUnreadable, notesOf, relative } from './status.js';
import { withEngine } from './with-engine.js';

function describe(details: CertDetails, now: number): string {
  const { state, notAfter, renewAt, challenges } = details;
  const when = (iso: string | null): string =>
    `${formatTime(Date.parse(iso ?? ''))} (${relative(iso, now)})`;
  const isReal = state !== 'missing' && state !== 'placeholder';
  const ways = [...new Set(Object.values(challenges))];
  const byName = Object.entries(challenges).map(([name, way]) => `${name}: ${way}`);
  const isLater = Date.parse(renewAt ?? '') > now && state !== 'due';
  const rows: Record<string, string[]> = {
    State: [state],
    Names: details.domains,
    Files: details.files,
    Copies: details.copies,
    'Key type': [details.keyType ?? 'another kind'],
    Serial: isReal ? [details.serial ?? ''] : [],
    Chain: isReal ? details.chain : [],
    CA: [details.server],
    Challenge: ways.length > 1 ? byName : ways,
    Expires: isReal ? [when(notAfter)] : [],
    Renews: [`${isLater ? when(renewAt) : 'as soon as it may'}: ${details.renewReason}`],
    Pending: details.pending,
    Notes: notesOf(details),
  };
  if (isUnreadable(details)) Object.assign(rows, { State: ['unknown'], Renews: [] });
  const lines = Object.entries(rows).flatMap(([label, values]) =>
    values.map((value, i) => `  ${(i > 0 ? '' : label).padEnd(11)}${printable(value, 2000)}`),
  );
  return [details.name, ...lines].join('\n');
}

export async function run(session: Session, names: string[]): Promise<number> {
  const config = await session.loadConfig();
  const [cert] = session.select(config, names);
  if (!cert) return 2;
  const details = await withEngine(session, config, (engine) => engine.details(cert));
  if (session.json) session.printJson(details);
  else session.print(describe(details, session.context.clock.now()));
  checkRecordsReadable(config.stateDir);
  return details.needsAttention ? 1 : 0;
}
