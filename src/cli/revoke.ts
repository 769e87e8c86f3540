import { REVOCATION_REASONS, type RevocationReason } from '../acme/issuer.js';
import { requireTerms } from '../config/terms.js';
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

export async function run(session: Session, names: string[], flags: Flags): Promise<number> {
  const reason = parseReason(typeof flags.reason === 'string' ? flags.reason : 'unspecified');
  const config = await session.loadConfig();
  const certs = session.select(config, names);
  requireTerms(config, certs);
  const [cert] = certs;
  if (!cert) return 2;
  return withEngine(session, config, async (engine) => {
    if (flags.giveUp) return giveUp(session, cert.name, await engine.giveUpRevocations(cert));
    const withKey = flags.withKey === true;
    const outcome = await engine.revoke(cert, reason, { withKey }).catch((error: unknown) => {
      session.report(error, cert.name);
    });
    if (!outcome) return 1;
    const { error, ...taken } = outcome;
    const revoked = error ? null : { name: cert.name, ...taken };
    if (error)
      session.context.log.warn('the revocation failed, and stays pending', { cert: cert.name });
    else if (!session.json)
      session.print(`${cert.name}: revoked ${taken.serial} (${taken.reason})`);
    if (flags.replace)
      return runPass(session, { config, engine, certs }, { regenerate: true }, { revoked });
    if (error) session.report(error, cert.name);
    if (session.json) session.printJson({ revoked });
    session.context.log.warn('the next run replaces it, unless it is taken out of the config', {
      cert: cert.name,
    });
    return error ? 1 : 0;
  });
}
