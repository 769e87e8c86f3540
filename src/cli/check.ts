import { requireTerms } from '../config/terms.js';
import { foreseeRefusals } from '../doctor/lets-encrypt.js';
import { checkOffline } from '../doctor/offline.js';
import type { Session } from './session.js';

export async function run(session: Session, names: string[]): Promise<number> {
  const config = await session.loadConfig();
  const certs = session.select(config, names);
  requireTerms(config, certs);

  const problems: { cert: string | null; code: string; message: string; hint?: string }[] = [];
  for await (const { cert, errors } of checkOffline(config, certs, session.context)) {
    for (const error of errors) {
      session.report(error, cert);
      const { code, message, hint } = error;
      problems.push({ cert: cert ?? null, code, message, hint });
    }
  }

  const warnings: typeof problems = [];
  for (const cert of certs) {
    for (const { code, message, hint } of await foreseeRefusals(cert)) {
      session.context.log.warn(message, { cert: cert.name, code, hint });
      warnings.push({ cert: cert.name, code, message, hint });
    }
  }

  const ok = problems.length === 0;
  const count = (n: number, noun: string): string => `${n} ${noun}${n === 1 ? '' : 's'}`;
  const verdict = ok ? 'no problems' : count(problems.length, 'problem');
  const besides = warnings.length > 0 ? `, ${count(warnings.length, 'warning')}` : '';
  if (session.json)
    session.printJson({
      ok,
      file: config.file,
      certs: certs.length,
      problems,
      ...(warnings.length > 0 && { warnings }),
    });
  else session.print(`${config.file}: ${count(certs.length, 'certificate')}, ${verdict}${besides}`);
  return ok ? 0 : 1;
}
