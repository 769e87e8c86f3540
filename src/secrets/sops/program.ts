import { createHash } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import type { Context } from '../../system/context.js';
import { CertkeepError, errnoOf, printable } from '../../system/errors.js';
import { readFileLimited } from '../../system/files.js';
import { runProgram, type ProgramResult } from '../../system/programs.js';
import type { SopsFile } from './format.js';
import { damaged } from './values.js';

const TIMEOUT_MS = 60_000;
/** From sops's cmd/sops/codes. */
const [TREE_FAILED, MAC_MISMATCH, MAC_MISSING, NO_KEY] = [25, 51, 52, 128];
/** Long enough for the certificates that share a file; a key or a KMS may be back soon after. */
const FAILURE_KEPT_MS = 10_000;
const MAX_KEPT_BYTES = 32 * 1024 * 1024;
const BYTES_PER_RUN = 2048;

/** One run of sops, which everyone who has the same ciphertext shares. */
interface Run {
  result: Promise<ProgramResult>;
  /** It is ended once none of them waits for it any more. */
  waiting: number;
  stop: AbortController;
  size: number;
  outcome?: 'decrypted' | { failedAt: number };
}

/** By the ciphertext's digest, the one used longest ago first. */
const runs = new Map<string, Run>();
let keptBytes = 0;

function forget(digest: string, run: Run): void {
  if (runs.get(digest) === run && runs.delete(digest)) keptBytes -= run.size;
}

function keep(digest: string, run: Run): void {
  keptBytes += run.size;
  runs.set(digest, run);
  for (const [oldest, each] of runs) {
    if (keptBytes <= MAX_KEPT_BYTES || each === run) break;
    forget(oldest, each);
  }
}

function start({ file, bytes, format }: SopsFile, digest: string, { clock }: Context): Run {
  const argv = ['sops', '--decrypt', '--input-type', format, '--output-type', format, file];
  const stop = new AbortController();
  const decrypt = async (): Promise<ProgramResult> => {
    try {
      const options = { env: process.env, timeoutMs: TIMEOUT_MS, signal: stop.signal };
      const result = await runProgram(argv, options);
      // sops reads the file for itself, so its answer is for these bytes only if they are still there.
      const now = await readFileLimited(file, bytes.length, 'it').catch(() => undefined);
      if (!now?.equals(bytes)) forget(digest, run);
      if (result.status === 0) run.outcome = 'decrypted';
      return { ...result, stderr: '' };
    } finally {
      run.outcome ??= { failedAt: clock.now() };
    }
  };
  // The plaintext is never longer than the ciphertext.
  const run: Run = { result: decrypt(), waiting: 0, stop, size: bytes.length + BYTES_PER_RUN };
  return run;
}

function sharedRun(source: SopsFile, context: Context): Promise<ProgramResult> {
  const { signal, clock } = context;
  signal.throwIfAborted();
  const digest = createHash('sha256').update(source.bytes).digest('base64');
  const known = runs.get(digest);
  if (known) forget(digest, known);
  const isStale =
    typeof known?.outcome === 'object' &&
    Math.abs(clock.now() - known.outcome.failedAt) >= FAILURE_KEPT_MS;
  const run = known && !isStale ? known : start(source, digest, context);
  keep(digest, run);
  run.waiting++;
  setMaxListeners(0, signal);
  return new Promise((resolve, reject) => {
    const leave = (): void => {
      reject(signal.reason as Error);
      if (--run.waiting > 0 || run.outcome) return;
      forget(digest, run);
      run.stop.abort();
    };
    signal.addEventListener('abort', leave);
    void run.result.then(resolve, reject).finally(() => {
      signal.removeEventListener('abort', leave);
    });
  });
}

/**
 * Has the user's `sops` decrypt the file into a pipe, once for each ciphertext: a run can cost a
 * call to a KMS or a touch of a token. `reason` says why certkeep cannot do it.
 */
export async function runSops(source: SopsFile, reason: string, context: Context): Promise<string> {
  const { file } = source;
  const { status, stdout } = await sharedRun(source, context).catch((error: unknown) => {
    const cause = error instanceof CertkeepError ? error.cause : error;
    if (errnoOf(cause) !== 'ENOENT') throw error;
    throw new CertkeepError(
      'sops-missing',
      `${printable(file)} needs the sops program, which is not on PATH: ${reason}`,
      { hint: 'Install sops, or encrypt the file as dotenv, YAML or JSON to an age key of yours.' },
    );
  });
  if (status === 0) return stdout;
  if (status === TREE_FAILED || status === MAC_MISMATCH || status === MAC_MISSING) {
    throw damaged(file, 'sops refuses it');
  }
  // What sops says can quote the file's content, so it is not repeated.
  throw new CertkeepError(
    status === NO_KEY ? 'sops-no-key' : 'sops-failed',
    `sops ${status === NO_KEY ? 'has no key for' : 'could not decrypt'} ${printable(file)}`,
    { hint: `For its reason, run as the same user: sops --decrypt ${printable(file)} >/dev/null` },
  );
}
