import { builtInProvider, type ProviderName } from '../../providers/catalog.js';
import { loadBundle, type BundleName } from '../system/bundles.js';
import type { Logger } from '../system/context.js';
import { toCertkeepError } from '../system/errors.js';
import { SELF_SIGNED } from './servers.js';
import type { CertSettings, Config } from './settings.js';

const OF_PROVIDER: Partial<Record<ProviderName, BundleName>> = {
  route53: 'aws',
  cloudflare: 'cloudflare',
  gcloud: 'google',
  azuredns: 'azure',
};

function* bundlesFor(cert: CertSettings): Generator<BundleName> {
  if (cert.csr || cert.ca.server === SELF_SIGNED) yield 'x509';
  if (cert.copies.some(({ content }) => content === 'pkcs12')) yield 'pkijs';
  for (const challenge of [cert.challenge, ...Object.values(cert.perDomain)]) {
    if (challenge?.kind === 'listenHTTP') yield 'fastify';
    const provider = challenge?.kind === 'dnsProvider' && builtInProvider(challenge.provider);
    if (provider && OF_PROVIDER[provider]) yield OF_PROVIDER[provider];
  }
}

/** Reads all that this config's renewals may import, while it is still installed. */
export function loadBundlesFor(config: Config, log: Logger): void {
  const names = new Set(config.certs.flatMap((cert) => [...bundlesFor(cert)]));
  if (config.store) names.add('pg');
  if (config.notify.some((target) => 'email' in target)) names.add('mail');
  for (const name of names) {
    try {
      loadBundle(name);
    } catch (error) {
      // The certificates that do without it go on.
      const { message, code, hint } = toCertkeepError(error);
      log.warn(message, { code, hint });
    }
  }
}
