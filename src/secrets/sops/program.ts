import type { Context } from '../../system/context.js';
import { CertkeepError, errnoOf, printable } from '../../system/errors.js';
import { runProgram } from '../../system/programs.js';
import type { SopsFile } from './format.js';
import { damaged } from './values.js';

const TIMEOUT_MS = 60_000;
/** From sops's cmd/sops/codes. */
const [TREE_FAILED, MAC_MISMATCH, MAC_MISSING, NO_KEY] = [25, 51, 52, 128];

/** Has the user's `sops` decrypt the file into a pipe. `reason` says why certkeep cannot. */
export async function runSops(
  { file, format }: SopsFile,
  reason: string,
  context: Context,
): Promise<string> {
  const argv = ['sops', '--decrypt', '--input-type', format, '--output-type', format, file];
  const options = { env: process.env, timeoutMs: TIMEOUT_MS, signal: context.signal };
  const { status, stdout } = await runProgram(argv, options).catch((error: unknown) => {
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
