import { isIP } from 'node:net';
import { fetchDirectory, type DirectoryReply } from '../acme/connection.js';
import type { Solver } from '../challenges/solver.js';
import { openSolvers, type Solvers } from '../challenges/solvers.js';
import { SELF_SIGNED } from '../config/servers.js';
import type { CertSettings, ChallengeSettings, Config } from '../config/settings.js';
import type { Resolver } from '../dns/query.js';
import { openOrderHooks, type OrderHooks } from '../hooks/around-orders.js';
import { openFileStore } from '../state/files.js';
import type { Store } from '../state/store.js';
import { forCert, type Context } from '../system/context.js';
import { createLimiter } from '../system/retry.js';
import { readCsrFile } from '../x509/files.js';
import { checkAccount, checkCaa, checkClock, checkOffer } from './ca.js';
import { checkFallbacks } from './fallbacks.js';
import { attempt, failed, type Finding } from './finding.js';
import { checkHost } from './host.js';
import { addressesOf, fetchProbe, withProbe } from './probes.js';
import { openTrials, type Trials } from './trial.js';

/** What the checks of all certificates share. */
interface Tools {
  /** Absent if the accounts are in a shared store. */
  store: Store | undefined;
  solvers: Solvers;
  orderHooks: OrderHooks;
  trials: Trials | undefined;
  httpPort: number;
  /** Whether a name's listener or webroot can be tried. */
  triesPorts: (cert: CertSettings) => boolean;
  /** By all that the outcome depends on, so that certificates share the checks of a name. */
  shared: Map<string, Promise<Finding[]>>;
  /** By server, so that each CA is asked once. */
  directories: Map<string, Promise<DirectoryReply & { receivedAt: number }>>;
}

async function checkCa(cert: CertSettings, { directories, store }: Tools, context: Context) {
  const key = `${cert.ca.server} ${cert.ca.serverCaFile ?? ''}`;
  const asking =
    directories.get(key) ??
    fetchDirectory(cert.ca, context).then((r) => ({ ...r, receivedAt: context.clock.now() }));
  directories.set(key, asking);
  const findings = [await attempt('ca', async () => checkOffer(cert, await asking))];
  const directory = await asking.catch(() => undefined);
  if (directory?.date !== undefined) {
    const { date, receivedAt } = directory;
    findings.push(await attempt('clock', () => Promise.resolve(checkClock(date, receivedAt))));
  }
  if (directory && store) {
    findings.push(await attempt('account', () => checkAccount(cert, directory, store, context)));
  }
  return { findings, identities: directory?.meta?.caaIdentities ?? [] };
}

async function checkSharedStore({ store, stateDir }: Config, context: Context) {
  if (!store) return [];
  const { checkStore } = await import('../cluster/check.js');
  return [await attempt('store', () => checkStore(store, stateDir, context))];
}

/** What a DNS probe that went well has shown. */
function outcomeOf(domain: string, challenge: ChallengeSettings | undefined): string {
  const seen = `a TXT record for ${domain} was added, seen and removed`;
  if (!challenge || !('dns' in challenge) || challenge.dns.recursivePropagationCheck) return seen;
  if (challenge.kind === 'listenDNS') {
    return `the DNS listener for ${domain} can be opened; its delegation was not tested, as dnsRecursivePropagationCheck is off`;
  }
  if (challenge.dns.propagationCheck) return seen;
  return `a TXT record for ${domain} was added and removed; dnsPropagationCheck is off`;
}

async function checkProof(
  domain: string,
  challenge: ChallengeSettings | undefined,
  solver: Solver,
  resolver: Resolver,
  port: number,
) {
  const type = solver.typeFor(domain);
  if (type === 'dns-01') {
    const done = outcomeOf(domain, challenge);
    return [await attempt('dns', () => withProbe(solver, domain, () => Promise.resolve(done)))];
  }
  let addresses: string[] = [];
  const name = await attempt('name', async () => {
    addresses = await addressesOf(domain, resolver);
    return `${domain} resolves to ${addresses.join(', ')}`;
  });
  if (type === 'tls-alpn-01') {
    const done = `the TLS listener for ${domain} can be opened`;
    return [
      name,
      await attempt('tls', () => withProbe(solver, domain, () => Promise.resolve(done))),
    ];
  }
  const probes = addresses.map((address) =>
    attempt('http', () =>
      withProbe(solver, domain, (probe) => fetchProbe(probe, { address, port }, resolver)),
    ),
  );
  return [name, ...(await Promise.all(probes))];
}

function share(tools: Tools, about: unknown[], check: () => Promise<Finding[]>) {
  const key = JSON.stringify(about);
  const findings = tools.shared.get(key) ?? check();
  tools.shared.set(key, findings);
  return findings;
}

/** A probe stops no server, so a port that `preOrder` would free or open proves nothing. */
function allowingForPreOrder(cert: CertSettings, finding: Finding): Finding {
  const needsPort = finding.check === 'http' || finding.check === 'tls';
  if (cert.preOrder === undefined || finding.result !== 'failed' || !needsPort) return finding;
  const hint = 'A probe does not run preOrder, which may be why. `certkeep doctor --trial` does.';
  return { ...finding, result: 'warning', hint };
}

async function betweenScripts(
  cert: CertSettings,
  { orderHooks }: Tools,
  order: () => Promise<string>,
  context: Context,
): Promise<string> {
  const part = await orderHooks.join(cert, context);
  const ordering = part.error ? Promise.reject(part.error) : order();
  await ordering.catch(() => undefined);
  const error = await part.leave();
  if (error) throw error;
  return ordering;
}

/** Every check for one certificate. */
async function examine(settings: CertSettings, tools: Tools, context: Context) {
  const findings: Finding[] = await checkHost(settings, context);
  const cert = { ...settings };
  try {
    if (cert.csr) cert.domains = (await readCsrFile(cert.csr.file)).domains;
  } catch (error) {
    return [...findings, failed('csr', error)];
  }
  if (cert.ca.server === SELF_SIGNED) return findings;
  const ca = await checkCa(cert, tools, context);
  findings.push(...ca.findings);
  const opening = tools.solvers.solverFor(cert, context);
  const usable = await attempt('challenge', () => opening.then(() => 'its settings can be used'));
  const solver = usable.result === 'ok' ? await opening : undefined;
  if (!solver) findings.push(usable);
  for (const domain of cert.domains) {
    const own = cert.perDomain[domain];
    const resolvers = own && 'dns' in own ? own.dns.resolvers : cert.resolvers;
    const resolver = { resolvers, signal: context.signal };
    if (!isIP(domain)) {
      const asked = { identities: ca.identities, method: solver?.typeFor(domain) };
      const check = async () => [await attempt('caa', () => checkCaa(domain, asked, resolver))];
      findings.push(...(await share(tools, ['caa', domain, asked, resolvers], check)));
    }
    const challenge = own ?? cert.challenge;
    if (!solver || (challenge?.kind !== 'dnsProvider' && !tools.triesPorts(cert))) continue;
    const prove = () => checkProof(domain, challenge, solver, resolver, tools.httpPort);
    const proofs = await share(tools, ['proof', domain, challenge, resolvers], prove);
    findings.push(...proofs.map((proof) => allowingForPreOrder(cert, proof)));
  }
  const { trials } = tools;
  if (trials && solver) {
    const trial = () => trials.run(cert, solver, context);
    findings.push(await attempt('trial', () => betweenScripts(cert, tools, trial, context)));
  }
  const checks = { solver, checkCa: (other: CertSettings) => checkCa(other, tools, context) };
  return [...findings, ...(await checkFallbacks(cert, checks, context))];
}

export interface Report {
  name: string;
  findings: Finding[];
}

export interface ExamineOptions {
  /** Where the CA would look for HTTP challenges. */
  httpPort: number;
  /** Also place a whole order, at `server` or else at the staging twin of each CA. */
  trial?: { server: string | undefined } | undefined;
  /** For the daemon: use its solvers, and leave out what would fail though an order would not. */
  rehearsal?: { solvers: Solvers };
  /** Called as each certificate finishes. */
  onReport?: (report: Report) => void;
}

/** Runs the live checks. What is wrong is in the findings; it rejects if it is interrupted. */
export async function examineAll(
  config: Config,
  certs: CertSettings[],
  { httpPort, trial, rehearsal, onReport }: ExamineOptions,
  context: Context,
): Promise<Report[]> {
  const { signal } = context;
  const host = openFileStore(config.stateDir);
  const tools: Tools = {
    store: config.store ? undefined : host,
    solvers: rehearsal?.solvers ?? openSolvers(context),
    orderHooks: openOrderHooks(host),
    trials: trial && (await openTrials(trial.server)),
    httpPort,
    // `preOrder` may be what opens the port, and with a store another host may get the request.
    triesPorts: (cert) => !rehearsal || !(cert.preOrder ?? config.store),
    shared: new Map(),
    directories: new Map(),
  };
  const ofStore = await checkSharedStore(config, context);
  const reportOn = async (cert: CertSettings): Promise<Report> => {
    const { name } = cert;
    const findings = signal.aborted
      ? []
      : await examine(cert, tools, forCert(context, name)).catch((error: unknown) => [
          failed('doctor', error),
        ]);
    findings.push(...ofStore);
    if (!signal.aborted) onReport?.({ name, findings });
    return { name, findings };
  };
  const limit = createLimiter(config.maxConcurrentRenewals ?? 5);
  try {
    const reports = await Promise.all(certs.map((cert) => limit(() => reportOn(cert))));
    // Only now, when every probe has been taken down again.
    signal.throwIfAborted();
    return reports;
  } finally {
    await tools.trials?.close();
    if (!rehearsal) await tools.solvers.close();
  }
}
