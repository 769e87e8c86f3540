import { toCertkeepError } from '../system/errors.js';

export interface Finding {
  check: string;
  result: 'ok' | 'warning' | 'failed';
  /** Of a check that failed. */
  code?: string;
  message: string;
  /** What to do. */
  hint?: string | undefined;
  /** It concerns one of the `fallback` CAs. */
  fallback?: true;
}

export function failed(check: string, error: unknown): Finding {
  const { code, message, hint } = toCertkeepError(error);
  return { check, result: 'failed', code, message, hint };
}

/** Runs a check, which resolves with what it found to be right, and throws what is wrong. */
export async function attempt(
  check: string,
  work: () => Promise<string | Omit<Finding, 'check'>>,
): Promise<Finding> {
  try {
    const found = await work();
    return { check, ...(typeof found === 'string' ? { result: 'ok', message: found } : found) };
  } catch (error) {
    return failed(check, error);
  }
}
