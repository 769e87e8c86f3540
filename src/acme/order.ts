import type { Challenge } from '../challenges/solver.js';
import { CertkeepError, errnoOf, messageOf, toCertkeepError } from '../system/errors.js';
import { sleep } from '../system/retry.js';
import { childrenOf, expectTag, readElement, TAG } from '../x509/der.js';
import { sha256Hex } from '../x509/keys.js';
import { normalizeForeignName, sameNames } from '../x509/names.js';
import { readFacts } from '../x509/pair.js';
import { fetchAuthorizations, startValidations, tasksFor } from './authorizations.js';
import { awaitValidation, roundsOf, validationError, type Task } from './authorizations.js';
import type { OrderRequest } from './issuer.js';
import { badReply } from './messages.js';
import { awaitChange, download, fetchOrder, finalize, placeOrder } from './order-steps.js';
import type { OrderState } from './order-steps.js';
import { describeProblem, isObjection } from './problems.js';
import type { Reply, Signer } from './signer.js';

/** After these, the order itself is of no more use. */
const DEAD_ENDS = ['validation-failed', 'caa-forbids', 'order-failed', 'ca-bad-reply'];

function isDeadEnd(error: unknown): boolean {
  return isObjection(error) || DEAD_ENDS.includes(errnoOf(error) ?? '');
}

/** A signed certificate counts against the CA's limits, so a bad download is no dead end. */
function keepOrder(cause: unknown): never {
  if (!isDeadEnd(cause)) throw cause;
  const message = `the certificate is signed, but its download failed: ${messageOf(cause)}`;
  const hint = 'The next run asks for it again, with no new order.';
  throw new CertkeepError('download-failed', message, { hint, cause });
}

/** One order's way from wherever it stands to its certificate, and the answers it has put up. */
class Fulfilment {
  #answers: Challenge[] = [];
  #removal: Promise<void> | undefined;

  constructor(
    readonly signer: Signer,
    readonly request: OrderRequest,
    readonly order: OrderState,
  ) {}

  async run(): Promise<string> {
    try {
      return await this.#advance();
    } catch (error) {
      await this.#removeAnswers();
      if (isDeadEnd(error)) await this.#record(undefined);
      throw error;
    } finally {
      await this.#removeAnswers();
    }
  }

  async #advance(): Promise<string> {
    const { signer, request } = this;
    let order = this.order;
    if (order.status === 'pending') order = await this.#prove();
    else await request.saveProgress({ url: order.url, challenges: [] });
    // The CA has seen the answers, so they can come down while it signs.
    void this.#removeAnswers();
    if (order.status === 'ready') order = await finalize(signer, order, request.csrPem);
    if (order.status === 'ready') order = await awaitChange(signer, order);
    if (order.status === 'processing') order = await awaitChange(signer, order);
    if (order.status !== 'valid') throw await this.#explain(order);
    return download(signer, order, request.preferredChain).catch(keepOrder);
  }

  async #prove(): Promise<OrderState> {
    const { signer, request, order } = this;
    const authorizations = await fetchAuthorizations(signer, order);
    const rounds = roundsOf(tasksFor(authorizations, request, signer.keyPem), request.solver);
    for (const { tasks, pauseMs } of rounds.slice(0, -1)) {
      await this.#answer(tasks);
      for (const task of tasks) await awaitValidation(signer, task);
      await this.#removeAnswers();
      await sleep(pauseMs, signer.context.signal);
    }
    const { retryAt, took = 0 } = (await this.#answer(rounds.at(-1)?.tasks ?? [])) ?? {};
    try {
      return await awaitChange(signer, { ...order, retryAt, took });
    } catch (error) {
      if (errnoOf(error) !== 'order-timeout') throw error;
      throw validationError(await fetchAuthorizations(signer, order)) ?? error;
    }
  }

  /** Puts the answers up and tells the CA. Resolves with the last of its replies. */
  async #answer(tasks: Task[]): Promise<Reply | undefined> {
    const challenges = tasks.map(({ challenge }) => challenge);
    const standing = [...this.#answers, ...challenges];
    await this.request.saveProgress({ url: this.order.url, challenges: standing });
    this.#answers = standing;
    this.#removal = undefined;
    if (challenges.length > 0) await this.request.solver.present(challenges);
    return startValidations(this.signer, tasks);
  }

  async #explain(order: OrderState): Promise<CertkeepError> {
    if (order.status !== 'invalid') return badReply(`the order went back to ${order.status}`);
    const error = validationError(await fetchAuthorizations(this.signer, order));
    const reason = order.error ? describeProblem(order.error) : 'no reason given';
    const hint = 'Run `certkeep doctor`. The next run places a new order.';
    return error ?? new CertkeepError('order-failed', `the CA gave up: ${reason}`, { hint });
  }

  /** Never fails: answers that stay up stay on record, for the next run to remove. */
  async #removeAnswers(): Promise<void> {
    if (this.#answers.length > 0) {
      this.#removal ??= this.request.solver.cleanUp(this.#answers).then(
        () => {
          this.#answers = [];
          return this.#record(this.order.url);
        },
        (error: unknown) => {
          this.#warn('could not remove the challenge answers', error);
        },
      );
    }
    await this.#removal;
  }

  /** An error here must hide neither the certificate nor the order's own error. */
  async #record(url: string | undefined): Promise<void> {
    try {
      await this.request.saveProgress({ url, challenges: this.#answers });
    } catch (error) {
      this.#warn("could not record the order's progress", error);
    }
  }

  #warn(what: string, error: unknown): void {
    const { message, code, hint } = toCertkeepError(error);
    this.signer.context.log.warn(`${what}: ${message}`, { code, hint });
  }
}

/** RFC 2986 section 4.1: the key is the third field. The CA has checked the rest. */
function keyIdOfCsr(csrPem: string): string {
  const der = Buffer.from(csrPem.replace(/-----[A-Z ]+-----/g, ''), 'base64');
  const info = expectTag(childrenOf(readElement(der))[0], TAG.sequence);
  return sha256Hex(expectTag(childrenOf(info)[2], TAG.sequence).bytes);
}

/** Undefined if the earlier order is of no use. */
async function resume(signer: Signer, request: OrderRequest, url: string) {
  const { log, clock } = signer.context;
  try {
    const order = await fetchOrder(signer, url);
    const names = order.identifiers.map(({ value }) => normalizeForeignName(value));
    if (order.status === 'invalid' || !sameNames(names, request.domains)) return undefined;
    log.info('resuming the earlier order');
    const chain = await new Fulfilment(signer, request, order).run();
    const { keyId, notAfter } = readFacts(chain);
    return keyId === keyIdOfCsr(request.csrPem) && notAfter > clock.now() ? chain : undefined;
  } catch (error) {
    if (!isDeadEnd(error)) throw error;
    log.debug(`the earlier order is of no use: ${messageOf(error)}`);
    return undefined;
  }
}

/** Resolves with the full chain. */
export async function runOrder(signer: Signer, request: OrderRequest): Promise<string> {
  const resumed = request.resumeUrl && (await resume(signer, request, request.resumeUrl));
  if (resumed) return resumed;
  const order = await placeOrder(signer, request);
  await request.onPlaced?.();
  return new Fulfilment(signer, request, order).run();
}
