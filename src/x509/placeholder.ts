import { generateKey, publicKeyInfoOf, readPrivateKey } from './keys.js';
import type { KeyType, Pair } from './types.js';
import { DAY, HOUR } from '../system/time.js';

export interface PlaceholderOptions {
  domains: string[];
  keyType: KeyType;
  now: number;
  keyPem?: string | undefined;
}

/** A self-signed pair that lets a service start before the CA has been asked. */
export async function createPlaceholder(options: PlaceholderOptions): Promise<Pair> {
  const [keyPem, { buildCertificate }] = await Promise.all([
    options.keyPem ?? generateKey(options.keyType),
    import('./builder.js'),
  ]);
  const fullchainPem = await buildCertificate({
    commonName: 'certkeep placeholder',
    use: { domains: options.domains },
    publicKeyInfo: publicKeyInfoOf(readPrivateKey(keyPem)),
    notBefore: options.now - HOUR,
    notAfter: options.now + 365 * DAY,
    signer: { keyPem },
  });
  return { keyPem, fullchainPem };
}
