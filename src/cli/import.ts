import { SYSTEM_CONFIG } from '../config/load.js';
import { DEFAULTS } from '../config/schema.js';
import { resolveServer } from '../config/servers.js';
import type { ImportFlags } from '../setup/import/found.js';
import { importFrom, listOf } from '../setup/import/import.js';
import { newConfigPath } from '../setup/new-config.js';
import { UsageError } from '../system/errors.js';
import { commandFor, pathOf, providerOf } from './flags.js';
import type { Flags, Session } from './session.js';

function readFlags({ stateDir, server, webroot, dnsProvider, keepPaths }: Flags): ImportFlags {
  if (webroot && dnsProvider) {
    throw new UsageError('bad-usage', 'give either --webroot or --dns-provider, not both');
  }
  return {
    stateDir: pathOf(stateDir) ?? DEFAULTS.stateDir,
    server: typeof server === 'string' ? resolveServer(server) : undefined,
    webroot: pathOf(webroot),
    dnsProvider: providerOf(dnsProvider),
    keepPaths: keepPaths === true,
  };
}

export async function run(session: Session, args: string[], given: Flags): Promise<number> {
  const [client = '', source = ''] = args;
  const flags = readFlags(given);
  const file = await newConfigPath(
    session.configPath,
    'import never overwrites a config: name a new file with -c.',
  );
  const imported = await importFrom({ client, source }, file, flags, session.context);
  const { names, stateDir, accounts, left } = imported;
  if (session.json) session.printJson({ config: file, certs: names, accounts, notCarried: left });
  else {
    session.print(`Wrote ${file} with these certificates:\n${listOf(names)}`);
    session.print(`Accounts imported: ${String(accounts)}`);
    if (left.length > 0) session.print(`Not carried over:\n${listOf(left)}`);
    const repoint = flags.keepPaths ? '' : `, point your services at ${stateDir}/NAME,`;
    session.print(
      `Next: run \`${commandFor(session)} issue\`${repoint} and turn off the renewals of ${client}.`,
    );
    if (file !== SYSTEM_CONFIG) {
      session.print(
        `certkeep.service reads ${SYSTEM_CONFIG}. To have this config renewed, run \`certkeep -c ${file} daemon\` as a service.`,
      );
    }
  }
  return 0;
}
