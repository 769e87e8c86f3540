import { randomBytes } from 'node:crypto';
import { mkdir, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import * as v from 'valibot';
import type { Issuer, OrderRequest } from '../acme/issuer.js';
import { withLock, type Store } from '../state/store.js';
import type { Context } from '../system/context.js';
import { CertkeepError } from '../system/errors.js';
import { ifExists, writeFileAtomic } from '../system/files.js';
import { DAY, HOUR } from '../system/time.js';
import { buildCertificate, commonNameFor } from '../x509/builder.js';
import { generateKey, publicKeyInfoOf, readPrivateKey } from '../x509/keys.js';
import { sameNames } from '../x509/names.js';
import { checkPair } from '../x509/pair.js';

const RECORD = ['local-ca', 'selfsigned'] as const;
const CA_LIFETIME = 20 * 365 * DAY;
const LEAF_LIFETIME = 90 * DAY;
/** For clients whose clocks are behind. */
const BACKDATE = HOUR;

/** The root's key signs the intermediate and is then thrown away. */
const Authority = v.object({ rootPem: v.string(), certificatePem: v.string(), keyPem: v.string() });
type Authority = v.InferOutput<typeof Authority>;

async function createAuthority(now: number): Promise<Authority> {
  const [rootKeyPem, keyPem] = await Promise.all([generateKey('ec256'), generateKey('ec256')]);
  // Trust stores tell roots apart by name.
  const tag = randomBytes(4).toString('hex');
  const validity = { notBefore: now - BACKDATE, notAfter: now + CA_LIFETIME };
  const rootPem = buildCertificate({
    ...validity,
    commonName: `certkeep local root ${tag}`,
    use: { pathLength: 1 },
    signer: { keyPem: rootKeyPem },
  });
  const certificatePem = buildCertificate({
    ...validity,
    commonName: `certkeep local CA ${tag}`,
    use: { pathLength: 0 },
    publicKeyInfo: publicKeyInfoOf(readPrivateKey(keyPem)),
    signer: { keyPem: rootKeyPem, certificatePem: rootPem },
  });
  return { rootPem, certificatePem, keyPem };
}

/** Clients trust this root, so a damaged or expiring one is never replaced unasked. */
function unusable(reason: string): CertkeepError {
  return new CertkeepError('local-ca-unusable', `the local CA ${reason}`, {
    hint: 'Restore its record (.certkeep/local-ca in stateDir), or delete that to get a new root.',
  });
}

async function readAuthority(store: Store): Promise<Authority | undefined> {
  const record = await store.get(...RECORD);
  if (record === undefined || v.is(Authority, record)) return record;
  throw unusable('is corrupt');
}

function expiryOf({ keyPem, certificatePem, rootPem }: Authority): number {
  try {
    return checkPair({ keyPem, fullchainPem: certificatePem + rootPem }).notAfter;
  } catch {
    throw unusable('is corrupt');
  }
}

async function ensureAuthority(store: Store, { clock, signal }: Context): Promise<Authority> {
  const create = async (): Promise<Authority> => {
    const authority = await createAuthority(clock.now());
    await store.put(...RECORD, authority);
    return authority;
  };
  return (
    (await readAuthority(store)) ??
    withLock(store.lock(...RECORD, signal), async () => (await readAuthority(store)) ?? create())
  );
}

async function publishRoot(stateDir: string, rootPem: string, { log }: Context): Promise<void> {
  const path = join(stateDir, 'selfsigned-root.pem');
  const isCurrent = (await ifExists(readFile(path, 'utf8'))) === rootPem;
  if (isCurrent && ((await stat(path)).mode & 0o777) === 0o644) return;
  await mkdir(stateDir, { recursive: true, mode: 0o755 });
  await writeFileAtomic(path, rootPem, { mode: 0o644 });
  log.info(`the local CA's root, for clients to trust, is in ${path}`);
}

async function signLeaf(authority: Authority, request: OrderRequest, now: number): Promise<string> {
  const { domains } = request;
  const { readCsr } = await import('../x509/csr.js');
  const csr = await readCsr(request.csrPem);
  if (!sameNames(csr.domains, domains)) {
    throw new CertkeepError('csr-refused', "the CSR's names are not those of the order", {
      hint: 'Make the CSR again with the right names.',
    });
  }
  if (expiryOf(authority) < now + LEAF_LIFETIME) throw unusable('is at the end of its life');
  return buildCertificate({
    commonName: commonNameFor(domains) ?? 'certkeep local server',
    use: { domains, mustStaple: csr.mustStaple },
    publicKeyInfo: csr.publicKeyInfo,
    notBefore: now - BACKDATE,
    notAfter: now - BACKDATE + LEAF_LIFETIME,
    signer: authority,
  });
}

/** `server: selfsigned`: it signs whatever it is asked for, offline. */
export function localIssuer(store: Store, stateDir: string): Issuer {
  return {
    async order(request, context) {
      context.signal.throwIfAborted();
      const authority = await ensureAuthority(store, context);
      const leafPem = await signLeaf(authority, request, context.clock.now());
      await publishRoot(stateDir, authority.rootPem, context);
      return leafPem + authority.certificatePem;
    },
    renewalWindow: () => Promise.resolve(undefined),
    revoke(_pair, reason, { log }) {
      log.warn('the local CA publishes no CRL: clients accept that certificate until it expires');
      return Promise.resolve(reason);
    },
    // There is no contact. This is the call that every run makes, also on a host that only
    // installs what another host of a shared store has ordered, and that host needs the root too.
    async syncContact(context) {
      const authority = await readAuthority(store);
      if (authority) await publishRoot(stateDir, authority.rootPem, context);
    },
  };
}
