import * as fs from 'node:fs';
import { basename, dirname } from 'node:path';
import type { CertSettings, CopySettings } from '../config/settings.js';
import { readSecret } from '../secrets/secrets.js';
import type { Context, Logger } from '../system/context.js';
import { CertkeepError, errnoOf, printable, toCertkeepError } from '../system/errors.js';
import { fsync, removeLeftovers, temporaryFor, writeFileAtomic } from '../system/files.js';
import { type Ownership, resolveOwnership } from '../system/users.js';
import { createPkcs12, pkcs12Holds } from '../x509/pkcs12.js';
import type { Pair } from '../x509/types.js';
import { HeldDirectory, lstatIfExists, unlessAbsent } from './directory.js';
import { describeAttributes } from './file-system.js';
import { keptTexts, keysIn, sameKey } from './keys.js';
import { hasMode, hasOwner, partsOf } from './layout.js';

interface Wanted {
  ownership: Ownership;
  log: Logger;
  matches: (data: Buffer) => boolean;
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
  const name = basename(copy.path);
  return HeldDirectory.walk(dirname(copy.path), { create: true }).use(async (parent) => {
    if (isInOrder(parent, copy, cert, wanted)) return false;
    removeLeftovers(parent.at('.'), name);
    const [data, attributes] = [await wanted.create(), { mode: copy.mode, ...wanted.ownership }];
    await writeFileAtomic(parent.at(name), data, attributes).catch((error: unknown) => {
      const isMounted = lstatIfExists(parent.at(name))?.dev !== parent.stat().dev;
      const inTheWay = isMounted ? ['EBUSY', 'EROFS', 'EACCES'] : ['EBUSY'];
      if (!inTheWay.includes(errnoOf(error) ?? '') || !parent.read(name)) throw error;
      return writeInPlace(parent.at(name), data, attributes);
    });
    return true;
  });
}

/** For a file that is a mount point, which nothing can be renamed over. */
async function writeInPlace(
  path: string,
  data: Buffer,
  { mode, uid, gid }: Ownership & { mode: number },
) {
  const fd = fs.openSync(path, fs.constants.O_WRONLY | fs.constants.O_NOFOLLOW);
  try {
    fs.fchownSync(fd, uid, gid);
    fs.fchmodSync(fd, mode);
    fs.writeFileSync(fd, data);
    fs.ftruncateSync(fd, data.length);
    await fsync(fd);
  } finally {
    fs.closeSync(fd);
  }
}

/** Whether a new file would get the same owner and mode, as on a share that has them fixed. */
function isAsGoodAsItGets(
  parent: HeldDirectory,
  copy: CopySettings,
  { uid, gid }: Ownership,
  found: fs.Stats,
) {
  const path = temporaryFor(parent.at(basename(copy.path)));
  const fd = fs.openSync(path, 'wx', 0o600);
  try {
    fs.fchownSync(fd, uid, gid);
    fs.fchmodSync(fd, copy.mode);
    return describeAttributes(fs.fstatSync(fd)) === describeAttributes(found);
  } finally {
    fs.closeSync(fd);
    fs.unlinkSync(path);
  }
}

function isInOrder(
  parent: HeldDirectory,
  copy: CopySettings,
  cert: CertSettings,
  { ownership, matches, log }: Wanted,
): boolean {
  try {
    const found = parent.read(basename(copy.path));
    if (!found || !matches(found.data)) return false;
    if (hasOwner(found.stats, ownership) && hasMode(found.stats, copy.mode, cert)) return true;
    if (!isAsGoodAsItGets(parent, copy, ownership, found.stats)) return false;
    const fixed = describeAttributes(found.stats);
    log.warn(`${printable(copy.path)} has ${fixed}, which its file system does not let change`, {
      code: 'attributes-fixed',
      hint: "Set them in the mount's options, or give the copy's mode, owner and group as they are.",
    });
    return true;
  } catch {
    // A copy that we cannot read can often still be replaced.
    return false;
  }
}

/**
 * Whether a copy holds a key that the live directory has lost. A placeholder must not replace it:
 * it may be all that is left of a real pair, and its service can go on with it.
 */
export function copiesHoldLostKey(cert: CertSettings): boolean {
  const known = keptTexts(cert.directory).flatMap(keysIn);
  return cert.copies.some(({ path, content }) => {
    const parent = unlessAbsent(() => HeldDirectory.walk(dirname(path), { create: false }));
    const data = parent?.useSync((held) => held.read(basename(path))?.data);
    // A PKCS#12 file is not opened. One that is older than the directory's only key is for another.
    if (content === 'pkcs12')
      return !!data?.length && new Set(known).size <= 1 && isOlder(path, cert);
    return keysIn(data?.toString() ?? '').some((key) => !known.some((own) => sameKey(key, own)));
  });
}

function isOlder(path: string, { directory }: CertSettings): boolean {
  return fs.statSync(path).mtimeMs < fs.statSync(`${directory}/key.pem`).mtimeMs;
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
  const { log } = context;
  if (copy.content !== 'pkcs12') {
    const text = Buffer.from(partsOf(pair)[copy.content]);
    return {
      ownership,
      log,
      matches: (data) => data.equals(text),
      create: () => Promise.resolve(text),
    };
  }
  const password = copy.passwordFile ? await readSecret(copy.passwordFile, context) : '';
  const contents = { pair, password, alias: cert.name };
  return {
    ownership,
    log,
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
