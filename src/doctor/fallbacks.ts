// A fallback is not asked until the day that it is needed, so what would stop it is looked for now.
import { isIP } from 'node:net';
import { readBinding } from '../acme/binding.js';
import type { Solver } from '../challenges/solver.js';
import type { CertSettings } from '../config/settings.js';
import { atEachCa } from '../plan/target.js';
import type { Context } from '../system/context.js';
import { checkCaa } from './ca.js';
import { attempt, type Finding } from './finding.js';

/** The checks of a CA itself, with its names in CAA records. */
type CheckCa = (cert: CertSettings) => Promise<{ findings: Finding[]; identities: string[] }>;

export async function checkFallbacks(
  cert: CertSettings,
  { checkCa, solver }: { checkCa: CheckCa; solver: Solver | undefined },
  context: Context,
): Promise<Finding[]> {
  const all: Finding[] = [];
  for (const fallback of atEachCa(cert).slice(1)) {
    const { findings, identities } = await checkCa(fallback);
    const found = findings.filter(({ check }) => check !== 'clock');
    const file = fallback.ca.eab?.hmacKeyFile;
    if (file && !found.some(({ check, result }) => check === 'account' && result === 'failed')) {
      const read = () => readBinding(fallback.ca, context).then(() => `${file} can be read`);
      found.push(await attempt('account', read));
    }
    for (const domain of cert.domains.filter((name) => !isIP(name))) {
      const own = cert.perDomain[domain];
      const resolvers = own && 'dns' in own ? own.dns.resolvers : cert.resolvers;
      const asked = { identities, method: solver?.typeFor(domain) };
      const resolver = { resolvers, signal: context.signal };
      found.push(await attempt('caa', () => checkCaa(domain, asked, resolver)));
    }
    const { host } = new URL(fallback.ca.server);
    for (const one of found) {
      all.push({ ...one, message: `fallback ${host}: ${one.message}`, fallback: true });
    }
  }
  return all;
}
