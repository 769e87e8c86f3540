export type SopsFormat = 'dotenv' | 'ini' | 'json' | 'yaml';

export interface SopsFile {
  file: string;
  bytes: Buffer;
  /** `bytes`, decoded. */
  text: string;
  format: SopsFormat;
}

/**
 * Recognises what SOPS wrote by its content. Any trace is enough: a file that has lost its MAC or
 * its metadata must be refused, not used as if the ciphertext were the secret.
 */
export function sopsFormatOf(text: string): SopsFormat | undefined {
  if (!text.includes('sops') && !text.includes('ENC[AES256_GCM,')) return undefined;
  if (/^sops_(mac|lastmodified)=/m.test(text)) return 'dotenv';
  if (/^\[sops\]$/m.test(text)) return 'ini';
  const asJson = /"sops"\s*:\s*\{|"ENC\[AES256_GCM,data:/.test(text) ? 'json' : undefined;
  if (text.trimStart().startsWith('{')) return asJson;
  if (/^\w+=ENC\[AES256_GCM,data:/m.test(text)) return 'dotenv';
  if (/^sops:|[:-] ENC\[AES256_GCM,data:/m.test(text)) return 'yaml';
  return text.includes('ENC[AES256_GCM,data:') ? asJson : undefined;
}
