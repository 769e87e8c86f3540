import { resolve } from 'node:path';
import { DEFAULTS } from '../config/schema.js';
import { resolveServer } from '../config/servers.js';
import { carry } from '../setup/import/carry.js';
import { readCertbot } from '../setup/import/certbot.js';
import { compose } from '../setup/import/compose.js';
import type { Found, ImportFlags } from '../setup/import/found.js';
import { readLego } from '../setup/import/lego.js';
import { readNixos } from '../setup/import/nixos.js';
import { commandFor, loadDraft, newConfigPath } from '../setup/new-config.js';
import { createFiles } from '../setup/new-files.js';
import { checkStateVersion } from '../state/files.js';
import { printable, UsageError } from '../system/errors.js';
import { pathOf, providerOf } from './flags.js';
import type { Flags, Session } from './session.js';

function readFlags({ stateDir, server, webroot, dnsProvider }: Flags): ImportFlags {
  if (webroot && dnsProvider) {
    throw new UsageError('bad-usage', 'give either --webroot or --dns-provider, not both');
  }
  return {
    stateDir: pathOf(stateDir) ?? DEFAULTS.stateDir,
    server: typeof server === 'string' ? resolveServer(server) : undefined,
    webroot: pathOf(webroot),
    dnsProvider: providerOf(dnsProvider),
  };
}

function readSource(client: string, source: string, flags: ImportFlags): Promise<Found> {
  if (client === 'certbot') return readCertbot(source);
  return (client === 'lego' ? readLego : readNixos)(source, flags);
}

const listOf = (lines: string[]): string => lines.map((line) => `- ${printable(line)}`).join('\n');

export async function run(session: Session, args: string[], given: Flags): Promise<number> {
  const [client = '', source = ''] = args;
  const flags = readFlags(given);
  const file = await newConfigPath(
    session,
    'import never overwrites a config: name a new file with -c.',
  );
  checkStateVersion(flags.stateDir);
  const found = await readSource(client, resolve(source), flags);
  const { certs, text } = await compose(found, file, flags, session.context);
  const { left } = found;
  if (certs.length === 0) {
    const where = { certbot: 'holds renewal/ and live/', lego: 'holds certificates/' }[client];
    const reasons = left.filter((line) => line.includes(' is left out: '));
    throw new UsageError('import-empty', `no certificate can be imported from ${source}`, {
      hint: listOf(reasons) || (where && `Name the directory that ${where}.`),
    });
  }
  const config = await loadDraft(text, file, session.context);
  const { accounts } = await carry(config, certs, left, session.context);
  await createFiles([[file, text]], 0o644);

  const names = certs.map(({ name }) => name);
  if (session.json) session.printJson({ config: file, certs: names, accounts, notCarried: left });
  else {
    session.print(`Wrote ${file} with these certificates:\n${listOf(names)}`);
    session.print(`Accounts imported: ${String(accounts)}`);
    if (left.length > 0) session.print(`Not carried over:\n${listOf(left)}`);
    session.print(
      `Next: run \`${commandFor(session)} issue\`, point your services at ${config.stateDir}/NAME, and turn off the renewals of ${client}.`,
    );
  }
  return 0;
}
