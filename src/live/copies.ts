import { unlinkSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import type { CertSettings, CopySettings } from '../config/settings.js';
import { readSecret } from '../secrets/secrets.js';
import type { Context } from '../system/context.js';
import { CertkeepError, printable, toCertkeepError } from '../system/errors.js';
import { writeFileAtomic } from '../system/files.js';
import { type Ownership, resolveOwnership } from '../system/users.js';
import { createPkcs12, pkcs12Holds } from '../x509/pkcs12.js';
import type { Pair } from '../x509/types.js';
import { HeldDirectory } from './directory.js';
import { hasMode, hasOwner, partsOf } from './layout.js';

interface Wanted {
  ownership: Ownership;
  matches(data: Buffer): boolean;
  create(): Promise<Buffer>;
}

/** False also when a copy cannot be judged: `writeCopies` then says why. */
export async function copiesInOrder(
  cert: CertSettings,
  pair: Pair,
  context: Context,
): Promise<boolean> {
  try {
    for (const copy of cert.copies) {
      const wanted = await wantedFor(copy, cert, pair, context);
      const parent = HeldDirectory.walk(dirname(copy.path), { create: false });
      if (!parent.useSync(() => isInOrder(parent, copy, cert, wanted))) return false;
    }
    return true;
  } catch {
    return false;
  }
}

/**
 * Writes each copy that is missing or has drifted, and resolves with the services to restart for
 * them. A failed copy does not stop the others; the first failure is thrown at the end.
 */
export async function writeCopies(
  cert: CertSettings,
  pair: Pair,
  context: Context,
): Promise<string[]> {
  const services = new Set<string>();
  let failure: CertkeepError | undefined;
  for (const copy of cert.copies) {
    try {
      if (!(await writeCopy(copy, cert, await wantedFor(copy, cert, pair, context)))) continue;
      context.log.debug(`wrote ${printable(copy.path)}`);
      for (const service of copy.restartServices) services.add(service);
    } catch (error) {
      context.signal.throwIfAborted();
      failure ??= copyFailed(copy, error);
    }
  }
  if (failure) throw failure;
  return [...services];
}

function writeCopy(copy: CopySettings, cert: CertSettings, wanted: Wanted): Promise<boolean> {
  return HeldDirectory.walk(dirname(copy.path), { create: true }).use(async (parent) => {
    if (isInOrder(parent, copy, cert, wanted)) return false;
    removeLeftovers(parent, basename(copy.path));
    const options = { mode: copy.mode, ...wanted.ownership };
    await writeFileAtomic(parent.at(basename(copy.path)), await wanted.create(), options);
    return true;
  });
}

/** A write that was killed leaves its temporary file, which may hold a key. */
function removeLeftovers(parent: HeldDirectory, name: string): void {
  for (const entry of parent.list()) {
    if (/^\.(.+)\.[\da-f]{12}\.tmp$/.exec(entry)?.[1] === name) unlinkSync(parent.at(entry));
  }
}

function isInOrder(
  parent: HeldDirectory,
  copy: CopySettings,
  cert: CertSettings,
  wanted: Wanted,
): boolean {
  try {
    const found = parent.read(basename(copy.path));
    if (!found || !hasOwner(found.stats, wanted.ownership)) return false;
    return hasMode(found.stats, copy.mode, cert) && wanted.matches(found.data);
  } catch {
    // A copy that we cannot read can often still be replaced.
    return false;
  }
}

async function wantedFor(
  copy: CopySettings,
  cert: CertSettings,
  pair: Pair,
  context: Context,
): Promise<Wanted> {
  const ownership = await resolveOwnership({
    owner: copy.owner ?? cert.owner,
    group: copy.group ?? cert.group,
  });
  if (copy.content !== 'pkcs12') {
    const text = Buffer.from(partsOf(pair)[copy.content]);
    return { ownership, matches: (data) => data.equals(text), create: () => Promise.resolve(text) };
  }
  const password = copy.passwordFile ? await readSecret(copy.passwordFile, context) : '';
  const contents = { pair, password, alias: cert.name };
  return {
    ownership,
    matches: (data) => pkcs12Holds(data, contents),
    create: () => createPkcs12(contents),
  };
}

function copyFailed(copy: CopySettings, cause: unknown): CertkeepError {
  const { message, hint } = toCertkeepError(cause);
  return new CertkeepError('copy-failed', `cannot write ${printable(copy.path)}: ${message}`, {
    hint,
    cause,
  });
}
