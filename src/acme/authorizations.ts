import type { Order as LibraryOrder } from 'acme-client';
import type { Challenge, ChallengeType, Solver } from '../challenges/solver.js';
import { CertkeepError, printable } from '../system/errors.js';
import { createLimiter, poll } from '../system/retry.js';
import { normalizeForeignName } from '../x509/names.js';
import { thumbprintOf } from './jws.js';
import { AuthorizationSchema, badReply, parseMessage } from './messages.js';
import type { Authorization, Order } from './messages.js';
import { LONGEST_VALIDATION_PAUSE, POLL_DEADLINE, SLOWEST_POLL_MS } from './order-steps.js';
import { stillWaiting } from './order-steps.js';
import { describeProblem, isObjection, typeOf, ValidationError } from './problems.js';
import type { Reply, Signer } from './signer.js';

const REQUESTS_AT_ONCE = 8;
/** RFC 8555 section 8.1. A token becomes a file name, so nothing else may pass. */
const TOKEN = /^[\w-]{1,255}$/;

export interface Task {
  challenge: Challenge;
  url: string;
  authorizationUrl: string;
  /** The CA was told before, by a run that was then interrupted. */
  started: boolean;
}

/** After an error it starts no more, and it leaves no request running behind its caller. */
async function mapSideBySide<In, Out>(
  items: In[],
  work: (item: In) => Promise<Out>,
): Promise<Out[]> {
  const limit = createLimiter(REQUESTS_AT_ONCE);
  const results: Out[] = [];
  const errors: unknown[] = [];
  const run = async (item: In, index: number): Promise<void> => {
    try {
      if (errors.length === 0) results[index] = await work(item);
    } catch (error) {
      errors.push(error);
    }
  };
  await Promise.all(items.map((item, index) => limit(() => run(item, index))));
  if (errors.length > 0) throw errors[0];
  return results;
}

async function fetchAuthorization(signer: Signer, url: string) {
  const { body, retryAt } = await signer.step(async (client) => {
    const [first] = await client.getAuthorizations({ authorizations: [url] } as LibraryOrder);
    return first;
  });
  return { ...parseMessage(AuthorizationSchema, body, 'authorization'), retryAt };
}

export function fetchAuthorizations(signer: Signer, order: Order): Promise<Authorization[]> {
  return mapSideBySide(order.authorizations, (url) => fetchAuthorization(signer, url));
}

function domainOf({ identifier, wildcard }: Authorization): string {
  const name = normalizeForeignName(identifier.value);
  return wildcard && !name.startsWith('*.') ? `*.${name}` : name;
}

function notOffered(authorization: Authorization, wanted: string): CertkeepError {
  const offered = printable(authorization.challenges.map(({ type }) => type).join(', '), 100);
  const message = `the CA does not offer ${wanted} for ${domainOf(authorization)}, only: ${offered}`;
  return new CertkeepError('challenge-not-offered', message, {
    hint: 'Choose one of those for this name. A wildcard needs dnsProvider or listenDNS.',
  });
}

/** What is left to prove. Authorizations that the CA reuses need nothing. */
export function tasksFor(
  authorizations: Authorization[],
  { domains, solver }: { domains: string[]; solver: Solver },
  accountKeyPem: string,
): Task[] {
  const thumbprint = thumbprintOf(accountKeyPem);
  const pending = authorizations.filter(({ status }) => status === 'pending');
  return pending.map((authorization) => {
    const name = domainOf(authorization);
    // Some CAs leave out the wildcard flag.
    const domain = [name, `*.${name}`].find((candidate) => domains.includes(candidate));
    if (domain === undefined) throw badReply(`the CA asks for proof of ${name}, not ordered here`);
    const type = solver.typeFor(domain);
    const offer = authorization.challenges.find((challenge) => challenge.type === type);
    if (!offer) throw notOffered(authorization, type);
    const { token = '', url, status } = offer;
    if (!TOKEN.test(token)) throw badReply(`the CA's token for ${domain} is not base64url`);
    return {
      challenge: { type, domain, token, keyAuthorization: `${token}.${thumbprint}` },
      url,
      authorizationUrl: authorization.url,
      started: status !== 'pending',
    };
  });
}

/** One round for all, unless some names must be proved on their own: those take one each. */
export function roundsOf(tasks: Task[], solver: Solver): { tasks: Task[]; pauseMs: number }[] {
  const pauseOf = ({ challenge }: Task): number | undefined => solver.pauseAfter(challenge.domain);
  const alone = tasks.filter((task) => pauseOf(task) !== undefined);
  const rounds = alone.map((task) => ({ tasks: [task], pauseMs: pauseOf(task) ?? 0 }));
  const last = rounds.pop()?.tasks ?? [];
  const together = tasks.filter((task) => pauseOf(task) === undefined);
  return [...rounds, { tasks: [...last, ...together], pauseMs: 0 }];
}

async function startValidation(signer: Signer, { url, authorizationUrl }: Task) {
  try {
    return await signer.step((client) =>
      client.completeChallenge({ url } as Parameters<typeof client.completeChallenge>[0]),
    );
  } catch (error) {
    // A repeated request, or another order that shares the authorization, may have come second.
    if (!isObjection(error)) throw error;
    const { status, challenges } = await fetchAuthorization(signer, authorizationUrl);
    const isUntouched = challenges.every((challenge) => challenge.status === 'pending');
    if (status === 'pending' && isUntouched) throw error;
    return undefined;
  }
}

/** Tells the CA that the answers are up. Resolves with the last of its replies. */
export async function startValidations(signer: Signer, tasks: Task[]): Promise<Reply | undefined> {
  const waiting = tasks.filter(({ started }) => !started);
  return (await mapSideBySide(waiting, (task) => startValidation(signer, task))).at(-1);
}

/** Polls a task's authorization until the CA has decided, and throws unless it is valid. */
export async function awaitValidation(signer: Signer, task: Task): Promise<void> {
  const { clock, signal } = signer.context;
  let latest: Authorization[] = [];
  const check = async (pauseAtLeast: (ms: number) => void): Promise<true | undefined> => {
    const { retryAt = 0, ...authorization } = await fetchAuthorization(
      signer,
      task.authorizationUrl,
    );
    latest = [authorization];
    pauseAtLeast(Math.min(retryAt - clock.now(), LONGEST_VALIDATION_PAUSE));
    return authorization.status === 'pending' ? undefined : true;
  };
  const onTimeout = () => validationError(latest) ?? stillWaiting('pending', undefined);
  await poll(check, { signal, timeoutMs: POLL_DEADLINE, maxMs: SLOWEST_POLL_MS, onTimeout });
  const error = validationError(latest);
  if (error) throw error;
}

const HINTS = new Map<string, string>(
  Object.entries({
    'http-01': 'Check that port 80 of that name serves the challenge; `certkeep doctor` tries it.',
    'dns-01': 'Check that the public name servers get the record; `certkeep doctor` tries it.',
    'tls-alpn-01': 'Check that port 443 of that name reaches listenTLS with no TLS proxy between.',
  } satisfies Record<ChallengeType, string>),
);

/** Undefined unless one of them has failed. */
export function validationError(authorizations: Authorization[]): CertkeepError | undefined {
  const failed = authorizations.filter(({ status }) => !['valid', 'pending'].includes(status));
  const errorOf = ({ challenges }: Authorization) => challenges.find(({ error }) => error);
  // A CA that is still retrying leaves the authorization pending, with the error on its challenge.
  const failing = authorizations.filter((one) => one.status === 'pending' && errorOf(one));
  const names = [...failed, ...failing].map(domainOf);
  const first = failed[0] ?? failing[0];
  if (!first) return undefined;
  const { type = '', error } = errorOf(first) ?? {};
  const reason = error ? describeProblem(error) : `its authorization is ${printable(first.status)}`;
  const others = failed.length > 1 ? ` and ${String(failed.length - 1)} more` : '';
  const message = `the CA could not validate ${domainOf(first)}${others}: ${reason}`;
  if (typeOf(error) === 'caa') {
    const hint = "Allow this CA in the domain's CAA records.";
    return new ValidationError(names, ['caa-forbids', hint], message);
  }
  const hint = HINTS.get(type) ?? 'Run `certkeep doctor`.';
  return new ValidationError(names, ['validation-failed', hint], message);
}
