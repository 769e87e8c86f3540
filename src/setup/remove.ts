// A certificate's way out of the config, and off the disk.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { parse } from 'yaml';
import { certNameFault } from '../config/certs.js';
import { readConfigFile } from '../config/load.js';
import type { CertSettings, Config } from '../config/settings.js';
import { verifyServed } from '../hooks/verify.js';
import { CURRENT } from '../live/layout.js';
import { readLive } from '../live/live.js';
import { purgeLive } from '../live/purge.js';
import { openFileStore } from '../state/files.js';
import { readRecords } from '../state/records.js';
import { withLock } from '../state/store.js';
import type { Context } from '../system/context.js';
import { decodeText } from '../system/text.js';
import { notEditable, readEditable, replaceText, whileEditing } from './config-file.js';
import { withEntry, withoutEntry } from './edit.js';
import { loadDraft } from './new-config.js';

const textOf = async (file: string): Promise<string> =>
  decodeText(await readConfigFile(file), file);

/** Settings for a certificate that has left the config: its files' facts, and the `defaults`. */
export async function formerSettings(
  config: Config,
  name: string,
  context: Context,
): Promise<CertSettings | undefined> {
  if (certNameFault(name)) return undefined;
  const { stateDir, file } = config;
  const directory = join(stateDir, name);
  const { record } = await readRecords(openFileStore(stateDir), name, context.log);
  const facts = readLive(directory)?.facts;
  if (!facts && !record.issued && !existsSync(join(directory, CURRENT))) return undefined;
  const { server, profile } = record.issued ?? {};
  const entry = {
    domain: 'gone.invalid',
    listenHTTP: ':80',
    server,
    profile,
    keyType: facts?.keyType,
  };
  const draftOn = async (text: string) => loadDraft(withEntry(text, name, entry), file, context);
  // An encrypted config takes no new entry, so its defaults are done without.
  const draft = await draftOn(await textOf(file)).catch(() => draftOn(''));
  const cert = draft.certs.find((each) => each.name === name);
  return cert && { ...cert, directory, domains: facts?.domains ?? cert.domains };
}

/** Whether the texts differ in that entry alone. Others may depend on an anchor in it. */
function differsOnlyIn(name: string, before: string, after: string): boolean {
  const rest = (text: string): unknown => {
    const { certs, ...top } = parse(text, { schema: 'failsafe' }) as Record<string, unknown>;
    return [top, Object.entries(certs ?? {}).filter(([key]) => key !== name)];
  };
  try {
    return isDeepStrictEqual(rest(before), rest(after));
  } catch {
    return false;
  }
}

/**
 * Takes the entry out of whichever file has it, and resolves with that file. `then` runs after
 * that, so that no daemon renews what it revokes. If it fails, the entry is put back.
 */
export function removeEntry(
  { config, name }: { config: Config; name: string },
  then: () => Promise<void>,
  context: Context,
): Promise<string> {
  const byHand = `Take ${name} out by hand. "certkeep remove ${name}" can still revoke or purge it.`;
  return whileEditing(config, context, async () => {
    for (const file of config.version.files) {
      if (withoutEntry(await textOf(file), name) === undefined) continue;
      const before = await readEditable(file, byHand);
      const after = withoutEntry(before, name);
      if (after === undefined || !differsOnlyIn(name, before, after)) break;
      await replaceText(file, after, byHand);
      await then().catch(async (error: unknown) => {
        await replaceText(file, before, byHand);
        throw error;
      });
      return file;
    }
    throw notEditable(config.file, `does not have ${name} in lines of its own`, byHand);
  });
}

/** The `verify` addresses that serve the certificate now. */
export async function stillServing(cert: CertSettings, context: Context): Promise<string[]> {
  const facts = readLive(cert.directory)?.facts;
  if (!facts) return [];
  const asking = cert.verify.map((target) =>
    verifyServed({ ...cert, verify: [target] }, facts, context, { patienceMs: 0, downMs: 0 }).then(
      () => [`${target.host}:${String(target.port)}`],
      () => [],
    ),
  );
  return (await Promise.all(asking)).flat();
}

/** Resolves with the paths that stay: copies, and what others put in its directory. */
export function purge({ stateDir }: Config, cert: CertSettings, context: Context) {
  const { name, directory, copies } = cert;
  const store = openFileStore(stateDir);
  return withLock(store.lock('certs', name, context.signal), async () => {
    // Back-off, holds and barred keys stay, or adding it again would get round a CA's limits.
    const { record } = await readRecords(store, name, context.log);
    const gone = { issued: undefined, staged: undefined, order: undefined, regenerate: undefined };
    const rest = { ...record, ...gone };
    if (Object.values(rest).some(Boolean)) await store.put('certs', name, rest);
    else await store.delete('certs', name);
    for (const collection of ['host', 'facts', 'claims', 'watched', 'rehearsed']) {
      await store.delete(collection, name);
    }
    const left = (await purgeLive(directory)).map((file) => join(directory, file));
    return [...new Set([...left, ...copies.map(({ path }) => path).filter(existsSync)])];
  });
}
