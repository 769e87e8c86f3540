import { hash, type X509Certificate } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import * as v from 'valibot';
import { withLock, type Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { CertkeepError, errnoOf, printable, toCertkeepError } from '../system/errors.js';
import { createHttpClient, type HttpClient } from '../system/http.js';
import { createLimiter, retry } from '../system/retry.js';
import { DAY, MINUTE } from '../system/time.js';
import { readCrl } from '../x509/crl.js';
import { crlUrls, readFields } from '../x509/fields.js';
import { readRootsFile } from '../x509/files.js';
import { sha256Hex } from '../x509/keys.js';
import { readCertificate, splitChain } from '../x509/pair.js';

const MAX_CRL_BYTES = 64 * 2 ** 20;
const MAX_URLS = 3;
const MAX_REDIRECTS = 3;
/** A CRL is kept as this many bytes of each serial's hash: about a fifth of its size. */
const MARK_BYTES = 8;
/** Whole marks and whole groups of base64, so that blocks can be joined and cut as text. */
const BLOCK_BYTES = 3 * MARK_BYTES * 2000;
const BLOCK_CHARACTERS = (BLOCK_BYTES / 3) * 4;
const FORGET_AFTER = 30 * DAY;

// The times are kept apart from the lists, so that they can be read without them.
const FETCHES = 'crl-fetches';
const LISTS = 'crls';
const Fetch = v.object({ at: v.number() });
const List = v.object({ thisUpdate: v.number(), nextUpdate: v.number(), marks: v.string() });
type List = v.InferOutput<typeof List>;

interface CrlOptions {
  /** Of the CA, whose lists may be served under its own root. */
  serverCaFile?: string | undefined;
  /** A list that was fetched longer ago is fetched again. A day by default. */
  maxAgeMs?: number;
}

export interface CrlChecker {
  /** Undefined if the certificate names no CRL, or none that is current and genuine can be had. */
  isRevoked(
    fullchainPem: string,
    context: Context,
    options?: CrlOptions,
  ): Promise<boolean | undefined>;
}

interface Source {
  id: string;
  url: string;
  issuer: X509Certificate;
  maxAgeMs: number;
}

/** As hex, since a million small buffers cost far more than a million short strings. */
function markOf(serial: Buffer): string {
  return hash('sha256', serial, 'hex').slice(0, 2 * MARK_BYTES);
}

/** Decodes a block at a time, so a long list is never in memory twice. */
function isListed({ marks }: List, serial: Buffer): boolean {
  const mark = Buffer.from(markOf(serial), 'hex');
  for (let start = 0; start < marks.length; start += BLOCK_CHARACTERS) {
    const block = Buffer.from(marks.slice(start, start + BLOCK_CHARACTERS), 'base64');
    for (let at = block.indexOf(mark); at >= 0; at = block.indexOf(mark, at + 1)) {
      if (at % MARK_BYTES === 0) return true;
    }
  }
  return false;
}

async function condense(data: Buffer, issuer: X509Certificate, now: number): Promise<List> {
  const { thisUpdate, nextUpdate = now + 2 * DAY, serials } = readCrl(data, issuer);
  const block = Buffer.alloc(BLOCK_BYTES);
  let [marks, filled] = ['', 0];
  for (const serial of serials) {
    filled += block.write(markOf(serial), filled, 'hex');
    if (filled < BLOCK_BYTES) continue;
    marks += block.toString('base64');
    filled = 0;
    // A long list must not keep the daemon's listeners waiting.
    await setImmediate();
  }
  return { thisUpdate, nextUpdate, marks: marks + block.toString('base64', 0, filled) };
}

async function download(http: HttpClient, firstUrl: string, signal: AbortSignal): Promise<Buffer> {
  for (let url = firstUrl, hops = 0; ; hops++) {
    const limits = { maxBytes: MAX_CRL_BYTES, timeoutMs: 2 * MINUTE };
    const { status, headers, body } = await http.request({ url, signal, ...limits });
    if (status === 200) return body;
    if (status >= 400 || !headers.location || hops === MAX_REDIRECTS) {
      throw new CertkeepError('crl-unusable', `the server answered with HTTP ${String(status)}`, {
        hint: 'It is fetched again within a day. If this lasts, tell the CA.',
        transient: status >= 500,
      });
    }
    url = new URL(headers.location, url).href;
  }
}

/** These records are a cache, so a damaged one is simply absent. */
async function readCached<T>(record: Promise<unknown>, schema: v.GenericSchema<T>) {
  try {
    const value = await record;
    return v.is(schema, value) ? value : undefined;
  } catch (error) {
    if (errnoOf(error) === 'record-corrupt') return undefined;
    throw error;
  }
}

async function fetchedWithin(store: Store, id: string, span: number, now: number) {
  const last = await readCached(store.get(FETCHES, id), Fetch);
  return last !== undefined && Math.abs(now - last.at) < span;
}

async function forgetUnused(store: Store, now: number): Promise<void> {
  for (const id of await store.list(FETCHES)) {
    if (await fetchedWithin(store, id, FORGET_AFTER, now)) continue;
    await store.delete(LISTS, id);
    await store.delete(FETCHES, id);
  }
}

/** A function of its own, so that the download can be freed before the list is stored. */
async function fetchList(http: HttpClient, { url, issuer }: Source, { signal, clock }: Context) {
  const data = await retry(() => download(http, url, signal), { signal, attempts: 2 });
  return condense(data, issuer, clock.now());
}

/**
 * Resolves with the new list, if there is one. A failed fetch also counts as a fetch, and
 * leaves the earlier list in place.
 */
async function refresh(store: Store, http: HttpClient, source: Source, context: Context) {
  const { id, url } = source;
  const { signal, clock, log } = context;
  const now = clock.now();
  if (await fetchedWithin(store, id, source.maxAgeMs, now)) return undefined;
  let stored: List | undefined;
  try {
    const list = await fetchList(http, source, context);
    const earlier = (await readCached(store.get(LISTS, id), List))?.thisUpdate ?? -Infinity;
    // CRLs come over plain HTTP, where an old one can be replayed.
    if (earlier <= list.thisUpdate) {
      await store.put(LISTS, id, list);
      stored = list;
    }
  } catch (error) {
    signal.throwIfAborted();
    const { message, code, hint } = toCertkeepError(error);
    log.warn(`cannot check for revocation at ${printable(url, 200)}: ${message}`, { code, hint });
  }
  await store.put(FETCHES, id, { at: now });
  await forgetUnused(store, now);
  return stored;
}

export function openCrlChecker(store: Store): CrlChecker {
  // One download in memory at a time, however many certificates ask.
  const oneAtATime = createLimiter(1);

  async function listFrom(source: Source, context: Context, caFile: string | undefined) {
    if (!(await fetchedWithin(store, source.id, source.maxAgeMs, context.clock.now()))) {
      const http = createHttpClient({ extraRootsPem: caFile && (await readRootsFile(caFile)) });
      const work = () => refresh(store, http, source, context).finally(http.close);
      const lock = () => store.lock(FETCHES, source.id, context.signal);
      const fresh = await oneAtATime(() => withLock(lock(), work));
      if (fresh) return fresh;
    }
    return readCached(store.get(LISTS, source.id), List);
  }

  return {
    async isRevoked(fullchainPem, context, { serverCaFile, maxAgeMs = DAY } = {}) {
      const [leafPem, issuerPem] = splitChain(fullchainPem);
      if (issuerPem === undefined) return undefined;
      const fields = readFields(readCertificate(leafPem).raw);
      for (const url of crlUrls(fields).slice(0, MAX_URLS)) {
        const issuer = readCertificate(issuerPem);
        const issuerKey = readFields(issuer.raw).publicKeyInfo.toString('hex');
        const id = sha256Hex(`${url}\n${issuerKey}`).slice(0, 32);
        const list = await listFrom({ id, url, issuer, maxAgeMs }, context, serverCaFile);
        if (list && isListed(list, fields.serial)) return true;
        if (list && list.nextUpdate > context.clock.now()) return false;
      }
      return undefined;
    },
  };
}
