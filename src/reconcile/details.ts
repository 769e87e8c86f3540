// All that `show` says of one certificate. Like `status`, it writes nothing and opens no secret.
import { join } from 'node:path';
import type { CertSettings, ChallengeSettings } from '../config/settings.js';
import { callsOwed } from '../hooks/services.js';
import { LIVE_FILES } from '../live/layout.js';
import { readLive } from '../live/live.js';
import { renewalTime } from '../plan/due.js';
import { issuedOf } from '../plan/plan.js';
import { issuerNameOf, readCertificate, splitChain } from '../x509/pair.js';
import { planOf, type Job } from './job.js';
import { glance, type Snapshot } from './read.js';
import { statusOf, type CertStatus } from './status.js';

export interface CertDetails extends CertStatus {
  files: string[];
  copies: string[];
  keyType: string | null;
  /** The issuer of each certificate in the chain, the leaf's first. */
  chain: string[];
  /** The CA that issued the current certificate, or else the one that would. */
  server: string;
  /** By name. */
  challenges: Record<string, string>;
  renewReason: string;
  pending: string[];
}

function describeChallenge(challenge: ChallengeSettings): string {
  if (challenge.kind === 'webroot') return `webroot ${challenge.path}`;
  if (challenge.kind === 'dnsProvider') return `dnsProvider ${challenge.provider}`;
  const { host = '', port } = challenge.address;
  return `${challenge.kind} ${host.includes(':') ? `[${host}]` : host}:${String(port)}`;
}

function challengesOf({ domains, perDomain, challenge }: CertSettings): Record<string, string> {
  return Object.fromEntries(
    domains.flatMap((name) => {
      const used = perDomain[name] ?? challenge;
      return used ? [[name, describeChallenge(used)]] : [];
    }),
  );
}

/** The rule that sets the time: the first one without which it would be another. */
function reasonOf(job: Job, state: Snapshot): string {
  const { cert, facts } = state;
  const { need } = planOf(job, state);
  if (need) return need.reason;
  if (!facts || state.superseded) return 'newer settings than these are in charge of it';
  const issued = issuedOf(state);
  if (issued?.revokedAt !== undefined) return 'it was revoked';
  const timeWith = (changes: Partial<CertSettings>): number =>
    renewalTime({ ...cert, ...changes }, facts, issued, job.context.clock.now());
  if (timeWith({ renewWindow: undefined }) !== timeWith({})) return 'renewWindow decides';
  if (timeWith({ validMinDays: undefined }) !== timeWith({})) return 'validMinDays decides';
  return issued?.window ? "that is in the CA's renewal window" : 'its lifetime decides';
}

function pendingOf({ cert, record, host, postOrder }: Snapshot): string[] {
  const { pending, leftovers } = host;
  const needsPostRun = pending?.newPair && cert.postRun && !pending.done.includes('postRun');
  return [
    record.order?.url && 'finish the order',
    record.staged && 'install the new certificate',
    postOrder && 'postOrder',
    pending?.copyError && 'copies',
    needsPostRun && 'postRun',
    ...(pending ? callsOwed(cert, pending) : []).map(({ verb, service }) => `${verb} ${service}`),
    pending && cert.verify.length > 0 && 'verify',
    leftovers && 'remove old challenge answers',
  ].filter((step) => typeof step === 'string');
}

function chainOf({ cert, facts }: Snapshot): string[] {
  const pem = facts && readLive(cert.directory)?.pair.fullchainPem;
  return splitChain(pem ?? '').map((each) => issuerNameOf(readCertificate(each)));
}

export async function detailsOf(job: Job): Promise<CertDetails> {
  const state = await glance(job);
  const { cert, facts } = state;
  return {
    ...statusOf(state, job.context.clock.now()),
    files: LIVE_FILES.map((file) => join(cert.directory, file)),
    copies: cert.copies.map(({ path }) => path),
    keyType: facts ? (facts.keyType ?? null) : cert.keyType,
    chain: chainOf(state),
    server: issuedOf(state)?.server ?? cert.ca.server,
    challenges: challengesOf(cert),
    renewReason: reasonOf(job, state),
    pending: pendingOf(state),
  };
}
