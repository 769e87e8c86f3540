import { stringify } from 'yaml';
import type { Config } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { messageOf, UsageError } from '../system/errors.js';
import { normalizeName } from '../x509/names.js';
import type { Entry } from './edit.js';
import { loadDraft } from './new-config.js';

const HEADER = '# Run "certkeep check" after each change. "certkeep schema" lists every option.\n';

export const exampleOf = (command: string): string =>
  `For example: certkeep ${command} example.com --webroot /var/www/html --accept-terms`;

/** One certificate, as flags or answers describe it. What is undefined is left out. */
export interface Wanted {
  acceptTerms: boolean | undefined;
  stateDir: string | undefined;
  /** By default it follows from the first domain. */
  name: string | undefined;
  domains: string[];
  /** Options that a new config has as `defaults`, so that the next certificate gets them too. */
  shared: Entry;
  own: Entry;
}

/** The certificate's name, and the options that say which names it is for. */
export function namesOf(wanted: Wanted): { name: string; names: Entry } {
  let domains: Set<string>;
  try {
    domains = new Set(wanted.domains.map(normalizeName));
  } catch (error) {
    throw new UsageError('bad-usage', messageOf(error));
  }
  const [domain = '', ...others] = domains;
  const name = wanted.name ?? domain.replace(/^\*\./, '').replaceAll(':', '_');
  const extraDomainNames = others.length > 0 ? others : undefined;
  return { name, names: { domain: name === domain ? undefined : domain, extraDomainNames } };
}

/** A config that is known to load, and is not yet written. */
export interface Draft {
  text: string;
  config: Config;
}

export async function draftFirstConfig(
  file: string,
  wanted: Wanted,
  context: Context,
): Promise<Draft> {
  const { acceptTerms, stateDir, shared, own } = wanted;
  const { name, names } = namesOf(wanted);
  const defaults = { ...shared, rehearse: true };
  const certs = new Map([[name, { ...names, ...own }]]);
  const text = HEADER + stringify({ acceptTerms, stateDir, defaults, certs }, { lineWidth: 0 });
  return { text, config: await loadDraft(text, file, context) };
}
