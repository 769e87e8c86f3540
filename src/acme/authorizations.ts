import type { Order as LibraryOrder } from 'acme-client';
import type { Challenge, Solver } from '../challenges/solver.js';
import { CertkeepError, printable } from '../system/errors.js';
import { createLimiter, poll, sleep } from '../system/retry.js';
import { SECOND } from '../system/time.js';
import { normalizeForeignName } from '../x509/names.js';
import { adviceForValidation, WITHOUT_A_NAME } from './advice.js';
import { thumbprintOf } from './jws.js';
import { AuthorizationSchema, badReply, isFailedAttempt, parseMessage } from './messages.js';
import type { Authorization, Order } from './messages.js';
import { LONGEST_VALIDATION_PAUSE, POLL_DEADLINE, SLOWEST_POLL_MS } from './order-steps.js';
import { stillWaiting } from './order-steps.js';
import { describeEach, describeProblem, isObjection, typeOf, ValidationError } from './problems.js';
import type { Reply, Signer } from './signer.js';

const REQUESTS_AT_ONCE = 8;
/** How long a failed challenge is asked for again, and how long other names' verdicts are awaited. */
const PATIENCE = 20 * SECOND;
const RETRIES = 5;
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

export function fetchAuthorizations(
  signer: Signer,
  order: Pick<Order, 'authorizations'>,
): Promise<Authorization[]> {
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

/**
 * Tells the CA that the answers are up, and resolves with the last of its replies. Some CAs leave a
 * challenge pending when it fails, and wait to be asked again (RFC 8555 section 8.2).
 */
export async function startValidations(signer: Signer, tasks: Task[]): Promise<Reply | undefined> {
  const { clock, signal, log } = signer.context;
  let waiting = tasks.filter(({ started }) => !started);
  const deadline = clock.now() + PATIENCE;
  for (let attempt = 0; ; attempt++) {
    const replies = await mapSideBySide(waiting, (task) => startValidation(signer, task));
    waiting = waiting.filter((_, index) => isFailedAttempt(replies[index]?.body));
    if (waiting.length === 0) return replies.at(-1);
    if (attempt === RETRIES || clock.now() >= deadline) {
      const authorizations = tasks.map(({ authorizationUrl }) => authorizationUrl);
      const error = validationError(await fetchAuthorizations(signer, { authorizations }));
      if (error) throw error;
      return replies.at(-1);
    }
    log.debug(`asking again for ${waiting.map(({ challenge }) => challenge.domain).join(', ')}`);
    await sleep(Math.min(SECOND * 2 ** attempt, SLOWEST_POLL_MS), signal);
  }
}

const failedChallenge = ({ challenges }: Authorization) => challenges.find(({ error }) => error);

/**
 * For use between polls. Some CAs try a failed challenge for minutes before they say so in the
 * order. That can help a DNS record to arrive, but a server that answers wrongly goes on doing so.
 */
export function watchErrors(signer: Signer, order: Order): () => Promise<void> {
  const { clock } = signer.context;
  const started = clock.now();
  let patience = PATIENCE;
  return async () => {
    if (clock.now() - started < patience) return;
    patience *= 2;
    const authorizations = await fetchAuthorizations(signer, order);
    const isHopeless = (one: Authorization): boolean =>
      one.status === 'pending' && (failedChallenge(one)?.type ?? 'dns-01') !== 'dns-01';
    const error = authorizations.some(isHopeless) && validationError(authorizations);
    if (error) throw error;
  };
}

/** An order fails with its first name. This waits a little, to learn of all the others that do. */
export async function awaitVerdicts(signer: Signer, tasks: Task[]): Promise<void> {
  const { signal } = signer.context;
  const deadline = performance.now() + PATIENCE;
  let authorizations = tasks.map(({ authorizationUrl }) => authorizationUrl);
  for (let pause = 100; authorizations.length > 0; pause *= 2) {
    authorizations = (await fetchAuthorizations(signer, { authorizations }))
      .filter((one) => one.status === 'pending' && !failedChallenge(one))
      .map(({ url }) => url);
    if (authorizations.length === 0 || performance.now() + pause > deadline) return;
    await sleep(pause, signal);
  }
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

function failureOf(authorization: Authorization) {
  const { type = '', error } = failedChallenge(authorization) ?? {};
  const [code, hint] = adviceForValidation(typeOf(error), type);
  const status = printable(authorization.status, 40);
  const reason = error ? describeProblem(error) : `its authorization is ${status}`;
  return { name: domainOf(authorization), reason, code, hint };
}

/** Undefined unless one of them has failed. */
export function validationError(authorizations: Authorization[]): ValidationError | undefined {
  // A CA that is still retrying leaves the authorization pending, with the error on its challenge.
  const failures = authorizations
    .filter((one) => (one.status === 'pending' ? failedChallenge(one) : one.status !== 'valid'))
    .map(failureOf)
    .sort((one, other) => one.name.localeCompare(other.name));
  const [first] = failures;
  if (!first) return undefined;
  const namesWith = (wanted: string): string =>
    failures.flatMap(({ name, hint }) => (hint === wanted ? printable(name, 255) : [])).join(', ');
  const kinds = [...new Set(failures.map(({ hint }) => hint))];
  const hints = kinds.map((hint) => (kinds.length > 1 ? `${namesWith(hint)}: ${hint}` : hint));
  if (failures.length < authorizations.length) hints.push(WITHOUT_A_NAME);
  const code = failures.every((one) => one.code === first.code) ? first.code : 'validation-failed';
  const message = `the CA could not validate ${describeEach(failures, String).join('; ')}`;
  const names = failures.map(({ name }) => name);
  return new ValidationError(names, [code, hints.join(' ')], message);
}
