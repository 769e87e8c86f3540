// Short texts that change when some part of a certificate's settings does. Records hold them, so
// the recipe of each is part of the state format.
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { CertSettings, ChallengeSettings } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { readFileLimited } from '../system/files.js';
import { stampOf } from './facts.js';

export function digestOf(...values: unknown[]): string {
  return createHash('sha256').update(JSON.stringify(values)).digest('hex').slice(0, 32);
}

/** A CA's `Retry-After` binds for as long as this stays the same. */
export function namesDigest(cert: CertSettings): string {
  return digestOf(cert.ca.server, cert.domains.toSorted());
}

/** An interrupted order can be resumed for as long as this stays the same. */
export function orderDigest(cert: CertSettings): string {
  return digestOf(namesDigest(cert), cert.keyType, cert.profile, cert.ocspMustStaple, cert.csr);
}

function csrText(file: string): string | undefined {
  try {
    return readFileSync(file, 'utf8').replace(/\s/g, '');
  } catch {
    // The job reports a CSR that cannot be read.
    return undefined;
  }
}

/** Covers the settings whose change calls for a new certificate. Paths may differ between hosts. */
export function settingsDigest(cert: CertSettings): string {
  const subject = cert.csr ? csrText(cert.csr.file) : [cert.domains.toSorted(), cert.keyType];
  return digestOf(subject, cert.ca.server, cert.profile);
}

/** Changes when a setting changes that could make a failed hook succeed. */
export function hooksDigest(cert: CertSettings): string {
  const { postRun, reloadServices, reloadCommand, restartCommand, copies, verify } = cert;
  const rest = [cert.owner, cert.group, cert.hookTimeoutSeconds, cert.verifyTimeoutSeconds];
  return digestOf(postRun, reloadServices, reloadCommand, restartCommand, copies, verify, rest);
}

function challengesOf(cert: CertSettings): (ChallengeSettings | undefined)[] {
  return [cert.challenge, ...Object.values(cert.perDomain)];
}

function fallbackFilesOf({ fallback = [] }: CertSettings): (string | undefined)[] {
  return fallback.flatMap(({ ca }) => [ca.eab?.hmacKeyFile, ca.serverCaFile]);
}

/** Nothing unless one of them is set, so that the digests of format 1's records still match. */
function remediesOf(cert: CertSettings): unknown[] {
  const { fallback, allowSubsetOfNames, preOrder, hookTimeoutSeconds } = cert;
  return [
    ...((fallback ?? allowSubsetOfNames) ? [fallback, allowSubsetOfNames] : []),
    ...(preOrder === undefined ? [] : [preOrder, hookTimeoutSeconds]),
  ];
}

/** Changes when anything changes that could make a failed order succeed. It decrypts credentials. */
export async function attemptDigestOf(cert: CertSettings, context: Context): Promise<string> {
  const { loadCredentials } = await import('../secrets/credentials.js');
  const challenges = challengesOf(cert);
  const credentials = challenges.map(async (challenge) =>
    challenge?.kind === 'dnsProvider'
      ? (await loadCredentials(challenge.dns, context)).digest
      : undefined,
  );
  const { ca, csr } = cert;
  const paths = [ca.eab?.hmacKeyFile, ca.serverCaFile, csr?.file, ...fallbackFilesOf(cert)];
  const files = paths.map(async (path) =>
    path === undefined ? undefined : digestOf(String(await readFileLimited(path, 2 ** 20, 'file'))),
  );
  const inputs = (await Promise.allSettled([...credentials, ...files])).map((input) =>
    input.status === 'fulfilled' ? input.value : 'unreadable',
  );
  return digestOf(
    orderDigest(cert),
    cert.ca,
    challenges,
    Object.keys(cert.perDomain),
    inputs,
    ...remediesOf(cert),
  );
}

/** The files that the config names for an order. */
export function inputFilesOf(cert: CertSettings): string[] {
  const credentials = challengesOf(cert).flatMap((challenge) =>
    challenge && 'dns' in challenge
      ? [challenge.dns.environmentFile, ...Object.values(challenge.dns.credentialFiles)]
      : [],
  );
  const { ca, csr } = cert;
  const files = [...credentials, ca.eab?.hmacKeyFile, ca.serverCaFile, csr?.file, csr?.keyFile];
  return [...files, ...fallbackFilesOf(cert)].filter((file) => file !== undefined);
}

/** As near to the attempt digest as one can get without opening a secret. */
export function inputsDigest(cert: CertSettings): string {
  return digestOf(
    orderDigest(cert),
    cert.ca,
    challengesOf(cert),
    stampOf(inputFilesOf(cert)),
    ...remediesOf(cert),
  );
}
