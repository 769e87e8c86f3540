import { DAY, HOUR } from '../system/time.js';
import { buildCertificate } from './builder.js';
import { generateKey } from './keys.js';
import type { KeyType, Pair } from './types.js';

export interface PlaceholderOptions {
  domains: string[];
  keyType: KeyType;
  now: number;
}

/** A self-signed pair that lets a service start before the CA has been asked. */
export async function createPlaceholder(options: PlaceholderOptions): Promise<Pair> {
  const keyPem = await generateKey(options.keyType);
  const fullchainPem = buildCertificate({
    commonName: 'certkeep placeholder',
    use: { domains: options.domains },
    notBefore: options.now - HOUR,
    notAfter: options.now + 365 * DAY,
    signer: { keyPem },
  });
  return { keyPem, fullchainPem };
}
