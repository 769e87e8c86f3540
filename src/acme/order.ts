import type { Challenge } from '../challenges/solver.js';
import { CertkeepError, errnoOf, messageOf, toCertkeepError } from '../system/errors.js';
import { sleep } from '../system/retry.js';
import { childrenOf, expectTag, readElement, TAG } from '../x509/der.js';
import { sha256Hex } from '../x509/keys.js';
import { normalizeForeignName, sameNames } from '../x509/names.js';
import { arrangeChain, readFacts } from '../x509/pair.js';
import {
  awaitVerdicts,
  fetchAuthorizations,
  startValidations,
  tasksFor,
} from './authorizations.js';
import {
  awaitValidation,
  roundsOf,
  validationError,
  watchErrors,
  type Task,
} from './authorizations.js';
import type { OrderRequest } from './issuer.js';
import { badReply } from './messages.js';
import { awaitChange, download, fetchOrder, finalize, placeOrder } from './order-steps.js';
import { isDenial, keepOrder, type OrderState } from './order-steps.js';
import { describeProblem, isObjection, ValidationError } from './problems.js';
import type { Reply, Signer } from './signer.js';

/** After these, the order itself is of no more use. */
function isDeadEnd(error: unknown): boolean {
  return isDenial(error) || error instanceof ValidationError || errnoOf(error) === 'order-failed';
}

/** One order's way from wherever it stands to its certificate, and the answers it has put up. */
class Fulfilment {
  #answers: Challenge[] = [];
  #removal: Promise<void> | undefined;
  /** The code of the error with which answers failed to go up. */
  #refusal: string | undefined;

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
    if (order.status === 'ready') order = await awaitChange(signer, order).catch(keepOrder);
    if (order.status === 'processing') order = await awaitChange(signer, order).catch(keepOrder);
    if (order.status !== 'valid') throw await this.#explain(order);
    const chain = await download(signer, order, request.preferredChain).catch(keepOrder);
    return arrangeChain(chain, keyIdOfCsr(request.csrPem));
  }

  async #prove(): Promise<OrderState> {
    const { signer, request, order } = this;
    const authorizations = await fetchAuthorizations(signer, order);
    const all = tasksFor(authorizations, request, signer.keyPem);
    await request.solver.prepare?.(all.map(({ challenge }) => challenge));
    const rounds = roundsOf(all, request.solver);
    for (const { tasks, pauseMs } of rounds.slice(0, -1)) {
      await this.#answer(tasks);
      for (const task of tasks) await awaitValidation(signer, task);
      await this.#removeAnswers();
      await sleep(pauseMs, signer.context.signal);
    }
    const tasks = rounds.at(-1)?.tasks ?? [];
    const { retryAt, took = 0 } = (await this.#answer(tasks)) ?? {};
    try {
      const decided = await awaitChange(
        signer,
        { ...order, retryAt, took },
        watchErrors(signer, order),
      );
      if (decided.status === 'invalid' && tasks.length > 1) await awaitVerdicts(signer, tasks);
      return decided;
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
    try {
      if (challenges.length > 0) await this.request.solver.present(challenges);
    } catch (error) {
      this.#refusal = errnoOf(error);
      throw error;
    }
    return startValidations(this.signer, tasks);
  }

  async #explain(order: OrderState): Promise<CertkeepError> {
    if (order.status !== 'invalid') return badReply(`the order went back to ${order.status}`);
    // Vault no longer lists the authorizations of an order that has failed.
    const error = validationError(await fetchAuthorizations(this.signer, this.order));
    const reason = order.error ? describeProblem(order.error) : 'no reason given';
    const hint = 'The next run places a new order. If it lasts, ask the CA.';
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
          // What kept the answers from going up is the order's own error, and is told once.
          const isTold = this.#refusal !== undefined && this.#refusal === errnoOf(error);
          this.#warn('could not remove the challenge answers', error, isTold ? 'debug' : 'warn');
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

  #warn(what: string, error: unknown, level: 'warn' | 'debug' = 'warn'): void {
    const { message, code, hint } = toCertkeepError(error);
    this.signer.context.log[level](`${what}: ${message}`, { code, hint });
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
    const order = await fetchOrder(signer, url).catch((error: unknown) => {
      // A garbled reply does not say that the order is gone.
      if (isObjection(error)) throw error;
      return keepOrder(error);
    });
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

/**
 * Gives the work that resolves with the full chain. Run a second time, as after the account has
 * been repaired, it goes on with the order that it had begun.
 */
export function ordering(wanted: OrderRequest): (signer: Signer) => Promise<string> {
  let url = wanted.resumeUrl;
  const request: OrderRequest = {
    ...wanted,
    saveProgress(progress) {
      url = progress.url;
      return wanted.saveProgress(progress);
    },
  };
  return async (signer) => {
    const resumed = url && (await resume(signer, request, url));
    if (resumed) return resumed;
    const order = await placeOrder(signer, request);
    await request.onPlaced?.();
    return new Fulfilment(signer, request, order).run();
  };
}
