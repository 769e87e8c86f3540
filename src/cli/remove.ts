import type { CertSettings, Config } from '../config/settings.js';
import { formerSettings, purge, removeEntry, stillServing } from '../setup/remove.js';
import { checkRecordsReadable, openFileStore } from '../state/files.js';
import { noteHistory } from '../state/history.js';
import { tellDaemon } from '../state/presence.js';
import { readRecords } from '../state/records.js';
import { errnoOf, messageOf } from '../system/errors.js';
import type { Flags, Session } from './session.js';
import { withEngine } from './with-engine.js';

/** Resolves with the serial, or with null if there is nothing left to revoke. */
function revoke(session: Session, config: Config, cert: CertSettings): Promise<string | null> {
  return withEngine(session, config, async (engine) => {
    try {
      const { state, serial } = await engine.status(cert);
      if (state === 'revoked') return serial;
      if (state !== 'expired') return (await engine.revoke(cert, 'cessationOfOperation')).serial;
    } catch (error) {
      if (errnoOf(error) !== 'nothing-to-revoke') throw error;
    }
    session.context.log.warn('there is no valid certificate to revoke', { cert: cert.name });
    return null;
  });
}

/** Nothing asks for a pending revocation once its certificate has left the config. */
async function finishRevocations(session: Session, config: Config, cert: CertSettings) {
  const { record } = await readRecords(
    openFileStore(config.stateDir),
    cert.name,
    session.context.log,
  );
  if (record.revocations)
    await withEngine(session, config, (engine) => engine.finishRevocations(cert));
}

function warnOfServices({ context }: Session, cert: CertSettings, servedAt: string[]): void {
  const hint =
    'Nothing renews it now. Take it out of that config before it expires or its files go.';
  const warn = (message: string): void => context.log.warn(message, { cert: cert.name, hint });
  if (servedAt.length > 0) warn(`it is still served at ${servedAt.join(', ')}`);
  else if (cert.verify.length === 0 && cert.reloadServices.length > 0) {
    warn(`${cert.reloadServices.join(', ')} may still serve it`);
  }
}

export async function run(session: Session, [name = '']: string[], flags: Flags): Promise<number> {
  const { context } = session;
  const config = await session.loadConfig();
  checkRecordsReadable(config.stateDir);
  const isListed = config.certs.some((cert) => cert.name === name);
  const former = isListed ? undefined : await formerSettings(config, name, context);
  const [cert] = former ? [former] : session.select(config, [name]);
  if (!cert) return 2;
  const tell = (line: string): void => {
    if (!session.json) session.print(`${name}: ${line}`);
  };
  const announce = (message: string): void => {
    noteHistory(openFileStore(config.stateDir), name, { event: 'removal', message }, context);
    tell(message);
  };

  await finishRevocations(session, config, cert).catch((error: unknown) => {
    if (isListed || flags.revoke) throw error;
    context.log.warn(messageOf(error), { cert: name, hint: "Revoke it by the CA's own means." });
  });
  const servedAt = await stillServing(cert, context);
  let revoked: string | null = null;
  const revokeIfAsked = async (): Promise<void> => {
    if (flags.revoke) revoked = await revoke(session, config, cert);
    if (revoked) tell(`revoked ${revoked}`);
  };
  let file: string | null = null;
  if (isListed) {
    // Also if the entry was put back, since the daemon may have seen the config without it.
    file = await removeEntry({ config, name }, revokeIfAsked, context).finally(() =>
      tellDaemon(config, context),
    );
    announce(`taken out of ${file}`);
  } else {
    tell(`has left ${config.file} already`);
    await tellDaemon(config, context);
    await revokeIfAsked();
  }

  const purged = flags.purge === true;
  if (!purged || servedAt.length > 0) warnOfServices(session, cert, servedAt);
  const kept = purged ? await purge(config, cert, context) : [cert.directory];
  if (purged) {
    announce(`deleted its files in ${cert.directory}`);
    context.log.warn('a service whose config still names those files will not start or reload', {
      cert: name,
      hint: `To find one: grep -rlF ${cert.directory}/ /etc`,
    });
  }
  if (kept.length > 0) tell(`kept ${kept.join(', ')}${purged ? '' : '; --purge deletes it'}`);
  if (session.json) session.printJson({ name, file, revoked, purged, kept, servedAt });
  return 0;
}
