import { stringify } from 'yaml';
import type { Context } from '../system/context.js';
import { messageOf, UsageError } from '../system/errors.js';
import { normalizeName } from '../x509/names.js';
import { createFiles, loadDraft } from './new-config.js';

const HEADER = '# Run "certkeep check" after each change. "certkeep schema" lists every option.\n';
export const INIT_EXAMPLE =
  'For example: certkeep init example.com --webroot /var/www/html --accept-terms';

/** A config with one certificate. What is undefined is left out. */
export interface FirstConfig {
  acceptTerms: boolean | undefined;
  stateDir: string | undefined;
  domains: string[];
  /** The certificate's other options, by their names in the config. */
  options: Record<string, string | string[] | undefined>;
}

function configText({ acceptTerms, stateDir, domains, options }: FirstConfig): string {
  const [domain = '', ...others] = new Set(domains.map(normalizeName));
  const name = domain.replace(/^\*\./, '').replaceAll(':', '_');
  const cert = {
    domain: name === domain ? undefined : domain,
    extraDomainNames: others.length > 0 ? others : undefined,
    ...options,
  };
  const config = { acceptTerms, stateDir, certs: new Map([[name, cert]]) };
  return HEADER + stringify(config, { lineWidth: 0 });
}

/** Writes nothing unless the config would load. */
export async function writeFirstConfig(file: string, first: FirstConfig, context: Context) {
  let text: string;
  try {
    text = configText(first);
    await loadDraft(text, file, context);
  } catch (error) {
    throw new UsageError('bad-usage', messageOf(error), { hint: INIT_EXAMPLE });
  }
  await createFiles([[file, text]], 0o644);
}
