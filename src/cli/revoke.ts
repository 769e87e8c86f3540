import { REVOCATION_REASONS, type RevocationReason } from '../acme/issuer.js';
import type { CertSettings } from '../config/settings.js';
import { requireTerms } from '../config/terms.js';
import type { Engine } from '../reconcile/engine.js';
import { printable, UsageError } from '../system/errors.js';
import { runPass } from './batch.js';
import type { Flags, Session } from './session.js';
import { withEngine } from './with-engine.js';

/** By RFC 5280's name, in any case and with or without hyphens, or by its number. */
function parseReason(text: string): RevocationReason {
  const names = Object.keys(REVOCATION_REASONS) as RevocationReason[];
  const wanted = text.replace(/[-_]/g, '').toLowerCase();
  const reason = names.find(
    (name) => name.toLowerCase() === wanted || String(REVOCATION_REASONS[name]) === text,
  );
  if (reason) return reason;
  throw new UsageError('bad-usage', `"${printable(text)}" is not a reason for revocation`, {
    hint: `Use one of: ${names.join(', ')}.`,
  });
}

function giveUp(session: Session, name: string, serials: string[]): number {
  if (session.json) session.printJson({ givenUp: serials });
  else if (serials.length === 0) session.print(`${name}: no revocation is pending`);
  else session.print(`${name}: no longer asking the CA to revoke ${serials.join(', ')}`);
  return 0;
}

/** Undefined if it failed, and nothing is on record. `revoked` is null while it is pending. */
async function revokeOne(
  session: Session,
  engine: Engine,
  cert: CertSettings,
  { reason, flags }: { reason: RevocationReason; flags: Flags },
) {
  const { name } = cert;
  const withKey = flags.withKey === true;
  const outcome = await engine.revoke(cert, reason, { withKey }).catch((error: unknown) => {
    session.report(error, name);
  });
  if (!outcome) return undefined;
  const { error, ...taken } = outcome;
  if (error && flags.replace) session.context.log.warn(error.message, { cert: name });
  else if (error) session.report(error, name);
  else if (!session.json) session.print(`${name}: revoked ${taken.serial} (${taken.reason})`);
  return { cert, revoked: error ? null : { name, ...taken } };
}

export async function run(session: Session, names: string[], flags: Flags): Promise<number> {
  const reason = parseReason(typeof flags.reason === 'string' ? flags.reason : 'unspecified');
  const config = await session.loadConfig();
  const [cert] = session.select(config, names);
  if (!cert) return 2;
  requireTerms(config, [cert]);
  const { log } = session.context;
  return withEngine(session, config, async (engine) => {
    if (flags.giveUp) return giveUp(session, cert.name, await engine.giveUpRevocations(cert));
    // It is the key that has leaked, whichever of its certificates was named.
    const others = reason === 'keyCompromise' ? await engine.sharingKeyWith(cert) : [];
    for (const { name } of others) {
      log.warn(`it has the same key as ${cert.name}, and is revoked with it`, { cert: name });
    }
    const [own, ...rest] = await Promise.all(
      [cert, ...others].map((one) => revokeOne(session, engine, one, { reason, flags })),
    );
    const certs = [own, ...rest].flatMap((outcome) => outcome?.cert ?? []);
    if (certs.length === 0) return 1;
    const alsoRevoked = rest.flatMap((outcome) => outcome?.revoked ?? []);
    const result = { revoked: own?.revoked ?? null, ...(others.length > 0 && { alsoRevoked }) };
    if (flags.replace) {
      const status = await runPass(
        session,
        { config, engine, certs },
        { regenerate: true, whileRevoked: true },
        result,
      );
      return certs.length > others.length ? status : 1;
    }
    if (session.json) session.printJson(result);
    for (const { name } of certs) {
      log.warn('the next run replaces it, unless it is taken out of the config', { cert: name });
    }
    return [own, ...rest].every((outcome) => outcome?.revoked) ? 0 : 1;
  });
}
