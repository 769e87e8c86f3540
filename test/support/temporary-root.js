import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Gives the run one temporary directory, so that even a failed test leaves no files behind. */
export default function setup() {
  const root = mkdtempSync(join(tmpdir(), 'ck-'));
  chmodSync(root, 0o1777);
  process.env.TMPDIR = root;
  process.env.CERTKEEP_RUN_DIR = join(root, 'run');
  return () => rmSync(root, { recursive: true, force: true, maxRetries: 3 });
}
