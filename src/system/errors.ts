export interface ErrorDetails {
  /** The next step, as a sentence. */
  hint?: string | undefined;
  /** The other side asked not to be tried again before this time. */
  retryAt?: number | undefined;
  /** The same request may well succeed a moment later. */
  transient?: boolean | undefined;
  cause?: unknown;
}

/** A failure that the operator can act on. Neither message nor hint may hold a secret. */
export class CertkeepError extends Error {
  readonly hint: string | undefined;
  readonly retryAt: number | undefined;
  readonly transient: boolean;

  constructor(
    readonly code: string,
    message: string,
    details: ErrorDetails = {},
  ) {
    super(message, { cause: details.cause });
    this.hint = details.hint;
    this.retryAt = details.retryAt;
    this.transient = details.transient ?? false;
  }
}

/** Wrong config or usage, found before anything changed: exit 2. */
export class UsageError extends CertkeepError {}

export function errnoOf(error: unknown): string | undefined {
  if (typeof error !== 'object' || error === null || !('code' in error)) return undefined;
  return typeof error.code === 'string' ? error.code : undefined;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Makes outside text safe for one line of a terminal or log. */
export function printable(text: string, limit = 500): string {
  const line = text.replace(/[\p{Cc}\p{Cf}\u2028\u2029]+/gu, ' ').trim();
  return line.length > limit ? `${line.slice(0, limit)}…` : line;
}

const FILE_FAULTS: Record<string, [code: string, hint: string]> = {
  ENOSPC: ['disk-full', 'Free some space on that file system.'],
  EDQUOT: ['disk-full', 'Free some space, or raise the quota.'],
  EROFS: ['disk-read-only', 'Mount that file system writable.'],
  EACCES: ['permission-denied', 'Run certkeep as a user who may use that path.'],
  EPERM: ['permission-denied', 'Run certkeep as a user who may change that path.'],
};

export function toCertkeepError(error: unknown): CertkeepError {
  if (error instanceof CertkeepError) return error;
  if (error instanceof Error && error.name === 'AbortError') {
    return new CertkeepError('interrupted', 'interrupted', { cause: error });
  }
  const isFileFault = error instanceof Error && 'syscall' in error;
  const [code, hint] = FILE_FAULTS[errnoOf(error) ?? ''] ?? [
    isFileFault ? 'system-error' : 'unexpected',
    isFileFault ? 'Check that path or address.' : 'Run again with -v, and report it if it stays.',
  ];
  return new CertkeepError(code, printable(messageOf(error)), { hint, cause: error });
}
