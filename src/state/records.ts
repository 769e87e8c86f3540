import * as v from 'valibot';
import type { Logger } from '../system/context.js';
import { CertkeepError } from '../system/errors.js';
import { unlessCorrupt, type Store } from './store.js';

const time = v.number();

export const StoredError = v.object({
  code: v.string(),
  message: v.string(),
  hint: v.optional(v.string()),
  at: time,
});

/** What is known about one certificate that cannot be read from it. */
const Issued = v.object({
  fingerprint: v.string(),
  server: v.string(),
  /** The pair was adopted, so `server` is only what the settings named: a fallback may have issued it. */
  presumed: v.optional(v.boolean()),
  profile: v.optional(v.string()),
  /** If a fallback issued it: the `server` and `profile` that the settings named. */
  insteadOf: v.optional(v.object({ server: v.string(), profile: v.optional(v.string()) })),
  /** The names that were left out because they kept failing validation. */
  missingNames: v.optional(v.array(v.string())),
  at: time,
  /** How many certificates in a row the CA has had replaced early. */
  earlyStreak: v.number(),
  /** How many renewals in a row have come from the same issuer that expires too soon. */
  sameIssuer: v.optional(v.number()),
  /** What the order asked for, or empty. Absent if that is not known. */
  preferredChain: v.optional(v.string()),
  window: v.optional(
    v.object({
      start: time,
      end: time,
      renewAt: time,
      urgent: v.boolean(),
      /** The CA has given a link to its reasons. */
      explained: v.optional(v.boolean()),
    }),
  ),
  windowCheckAt: time,
  /** Absent if the certificate names no CRL. */
  crlCheckAt: v.optional(time),
  revokedAt: v.optional(time),
});

const Challenge = v.object({
  type: v.picklist(['http-01', 'dns-01', 'tls-alpn-01']),
  domain: v.string(),
  token: v.pipe(v.string(), v.regex(/^[\w-]+$/)),
  keyAuthorization: v.string(),
});

const Pair = v.object({ keyPem: v.string(), fullchainPem: v.string() });

/** Of a compromised certificate. Its key is kept to sign the request. */
const Revocation = v.object({
  serial: v.string(),
  notAfter: time,
  pair: Pair,
  server: v.string(),
  serverCaFile: v.optional(v.string()),
  presumed: v.optional(v.boolean()),
  failures: v.number(),
  retryAt: time,
  /** The CA's `Retry-After`. */
  heldUntil: v.optional(time),
  error: StoredError,
});

/** What holds for a certificate on every host. */
export const CertRecord = v.object({
  issued: v.optional(Issued),
  /** A pair that has been obtained, and may not be installed yet. */
  staged: v.optional(v.object({ pair: Pair, issued: Issued })),
  order: v.optional(
    v.object({
      digest: v.string(),
      keyPem: v.string(),
      url: v.optional(v.string()),
      challenges: v.array(Challenge),
    }),
  ),
  failure: v.optional(
    v.object({
      count: v.number(),
      retryAt: time,
      digest: v.string(),
      error: StoredError,
      /** The servers that could not help in this round. */
      passed: v.optional(v.array(v.string())),
      /** What may be tried without waiting for `retryAt`. */
      next: v.optional(v.picklist(['fallback', 'subset'])),
      /** The servers whose return ends the back-off. */
      waitsFor: v.optional(v.array(v.string())),
      /** Failed validations. `masked`: it showed only once other names were left out. */
      names: v.optional(
        v.array(v.object({ name: v.string(), count: v.number(), masked: v.optional(v.boolean()) })),
      ),
    }),
  ),
  /** The latest failure with each of a few settings, so that none ends another's back-off. */
  attempts: v.optional(
    v.array(
      v.object({
        digest: v.string(),
        inputs: v.optional(v.string()),
        count: v.number(),
        retryAt: time,
      }),
    ),
  ),
  /** The CA's `Retry-After`. */
  hold: v.optional(v.object({ until: time, digest: v.string() })),
  /** A `regenerate` that has not yet succeeded. */
  regenerate: v.optional(v.boolean()),
  compromisedKeyIds: v.optional(v.array(v.string())),
  /** Those that the CA has not confirmed yet. */
  revocations: v.optional(v.array(Revocation)),
});

/** What this host still has to do. */
const HostRecord = v.object({
  pending: v.optional(
    v.object({
      id: v.string(),
      /** False when only a copy was put right. */
      newPair: v.boolean(),
      restart: v.array(v.string()),
      /** The daemon's next look verifies it, so that the hooks are not repeated for ever. */
      watched: v.optional(v.boolean()),
      /** `postRun`, `reload:SERVICE` and `restart:SERVICE`. */
      done: v.array(v.string()),
      /** The hooks go on without a copy that fails, and run again once it is written. */
      copyError: v.optional(StoredError),
      failures: v.number(),
      retryAt: v.optional(time),
      error: v.optional(StoredError),
      /** Digests of the hook settings that have failed. Others are tried at once. */
      tried: v.optional(v.array(v.string())),
    }),
  ),
  /** The pairs that services were given, the latest first. */
  given: v.optional(v.array(v.string())),
  /** Challenge answers that could not be removed. */
  leftovers: v.optional(
    v.object({ challenges: v.array(Challenge), failures: v.number(), retryAt: time }),
  ),
  /** An error of this host, such as a missing group, which cost the CA nothing. */
  problem: v.optional(StoredError),
});

export type StoredError = v.InferOutput<typeof StoredError>;
export type Issued = v.InferOutput<typeof Issued>;
export type Revocation = v.InferOutput<typeof Revocation>;
export type CertRecord = v.InferOutput<typeof CertRecord>;
export type HostRecord = v.InferOutput<typeof HostRecord>;
export type Pending = NonNullable<HostRecord['pending']>;

export function storeError({ code, message, hint }: CertkeepError, at: number): StoredError {
  return { code, message, hint, at };
}

export function restoreError({ code, message, hint }: StoredError): CertkeepError {
  return new CertkeepError(code, message, { hint });
}

/** A damaged record must not stop renewals: the files on disk say enough to go on. */
function read(store: Store, collection: string, name: string): Promise<unknown> {
  return unlessCorrupt(store.get(collection, name).then((value) => value ?? {}));
}

/** The keys that any of these records knows to be compromised. */
export function barredOf(
  ...records: Pick<CertRecord, 'compromisedKeyIds'>[]
): string[] | undefined {
  const barred = new Set(records.flatMap((record) => record.compromisedKeyIds ?? []));
  return barred.size > 0 ? [...barred] : undefined;
}

/** One bad field must not cost a pair that waits to be installed, or the list of compromised keys. */
function salvage(stored: unknown): CertRecord {
  const fields = Object.entries<unknown>({ ...(stored ?? {}) }).filter(([key, value]) =>
    v.is(CertRecord, { [key]: value }),
  );
  return v.parse(CertRecord, Object.fromEntries(fields));
}

/** The id of the pending work that stands in for a damaged record. */
export const DAMAGED = 'damaged';

/** Whatever hooks a damaged record held may still be owed. */
function hostRecordOf(value: unknown): HostRecord {
  const host = v.safeParse(HostRecord, value);
  if (host.success) return host.output;
  return { pending: { id: DAMAGED, newPair: true, restart: [], done: [], failures: 0 } };
}

export async function readHostRecord(store: Store, name: string): Promise<HostRecord> {
  return hostRecordOf(await read(store, 'host', name));
}

/** The caller holds the certificate's lock. */
export async function updateHostRecord(
  store: Store,
  name: string,
  changes: HostRecord,
): Promise<HostRecord> {
  const host = { ...(await readHostRecord(store, name)), ...changes };
  await store.put('host', name, host);
  return host;
}

export async function readRecords(
  store: Store,
  name: string,
  log: Logger,
): Promise<{ record: CertRecord; host: HostRecord }> {
  const stored = await read(store, 'certs', name);
  const record = v.safeParse(CertRecord, stored);
  const host = await readHostRecord(store, name);
  if (!record.success || host.pending?.id === DAMAGED) {
    log.warn('a record of this certificate is damaged, and is rebuilt from its files', {
      cert: name,
    });
  }
  return { record: record.success ? record.output : salvage(stored), host };
}
