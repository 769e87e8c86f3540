import type { Client, Order as LibraryOrder } from 'acme-client';
import { CertkeepError, errnoOf, messageOf, printable } from '../system/errors.js';
import { poll, retry } from '../system/retry.js';
import { MINUTE, SECOND } from '../system/time.js';
import { identifierType } from '../x509/names.js';
import { splitChain } from '../x509/pair.js';
import type { OrderRequest } from './issuer.js';
import { badReply, OrderSchema, parseMessage, type Directory, type Order } from './messages.js';
import { blamesAccount, isObjection, isRefusal, lacksCertificate } from './problems.js';
import { certificateId } from './renewal-info.js';
import type { Reply, Signer } from './signer.js';

export const POLL_DEADLINE = 10 * MINUTE;
/** No CA is done sooner than this after being asked, so an earlier poll would be wasted. */
const FIRST_POLL_MS = 50;
export const SLOWEST_POLL_MS = 5 * SECOND;
/** Answers cannot stay up for as long as some CAs ask to wait (a day). */
export const LONGEST_VALIDATION_PAUSE = 60 * SECOND;

/** An order as of one reply. */
export interface OrderState extends Order, Omit<Reply, 'body'> {}

async function orderStep(signer: Signer, work: (client: Client) => Promise<unknown>) {
  const { body, ...timing } = await signer.step(work);
  return { ...parseMessage(OrderSchema, body, 'order'), ...timing };
}

/** The CA answered, but not with what was asked for. */
export function isDenial(error: unknown): boolean {
  return (isObjection(error) && !blamesAccount(error)) || errnoOf(error) === 'ca-bad-reply';
}

/** One denial is not believed: a CA's replica may not have heard of the order yet. */
export function fetchOrder(signer: Signer, url: string): Promise<OrderState> {
  const ask = () => orderStep(signer, (client) => client.getOrder({ url } as LibraryOrder));
  return retry(ask, { signal: signer.context.signal, attempts: 3, firstMs: 400, again: isDenial });
}

function checkProfile(profile: string | undefined, { meta }: Directory): void {
  const offered = Object.keys(meta.profiles ?? {});
  if (profile === undefined || offered.includes(profile)) return;
  const choice = printable(offered.join(', '), 200);
  throw new CertkeepError('profile-unknown', `the CA has no profile "${printable(profile)}"`, {
    hint: choice ? `Set \`profile\` to one of: ${choice}.` : 'It offers none: remove `profile`.',
  });
}

export async function placeOrder(signer: Signer, request: OrderRequest): Promise<OrderState> {
  const { domains, profile, replacesPem } = request;
  const directory = await signer.connection.directory(signer.context);
  checkProfile(profile, directory);
  const identifiers = domains.map((value) => ({ type: identifierType(value), value }));
  const place = (replaces?: string): Promise<OrderState> => {
    const payload = { identifiers, profile, replaces };
    return orderStep(signer, (client) => client.createOrder(payload));
  };
  const replaces = directory.renewalInfo && replacesPem ? certificateId(replacesPem) : undefined;
  try {
    return await place(replaces);
  } catch (error) {
    // RFC 9773 names a type only for "already replaced", so any objection may be to this field.
    if (replaces === undefined || !(isObjection(error) || lacksCertificate(error))) throw error;
    signer.context.log.debug(`ordering again without "replaces": ${error.message}`);
    return place();
  }
}

export function stillWaiting(status: Order['status'], retryAt: number | undefined): CertkeepError {
  return new CertkeepError('order-timeout', `the CA's order is still ${status}`, {
    hint: 'The next run takes this order up again.',
    retryAt,
  });
}

/** Polls until the order's status is no longer `order.status` (RFC 8555 section 7.4). */
export function awaitChange(
  signer: Signer,
  order: OrderState,
  meanwhile?: () => Promise<void>,
): Promise<OrderState> {
  const { clock, signal } = signer.context;
  const isValidating = order.status === 'pending';
  const longest = isValidating ? LONGEST_VALIDATION_PAUSE : Infinity;
  let latest = order;
  let polls = 0;
  const check = async (pauseAtLeast: (ms: number) => void): Promise<OrderState | undefined> => {
    if (polls > 0) latest = await fetchOrder(signer, order.url);
    if (latest.status !== order.status) return latest;
    await meanwhile?.();
    const asked = Math.min((latest.retryAt ?? 0) - clock.now(), longest);
    // The time that a request spends on the way counts as waiting.
    const own = Math.min(FIRST_POLL_MS * 2 ** polls++, SLOWEST_POLL_MS) - latest.took;
    pauseAtLeast(Math.max(asked, own));
    return undefined;
  };
  const onTimeout = () => stillWaiting(order.status, isValidating ? undefined : latest.retryAt);
  return poll(check, { signal, timeoutMs: POLL_DEADLINE, firstMs: 0, onTimeout });
}

/** A signed certificate counts against the CA's limits, so after finalizing no denial is final. */
export function keepOrder(cause: unknown): never {
  if (!isDenial(cause)) throw cause;
  const message = `the certificate may be signed, but cannot be fetched: ${messageOf(cause)}`;
  const hint = 'The next run asks for it again, with no new order.';
  throw new CertkeepError('download-failed', message, { hint, cause });
}

export async function finalize(signer: Signer, order: Order, csrPem: string): Promise<OrderState> {
  try {
    return await orderStep(signer, (client) => client.finalizeOrder(order as LibraryOrder, csrPem));
  } catch (error) {
    // If the reply was lost, the repeated request found the order finalized.
    const isUnclear = isRefusal(error, 'orderNotReady', 'malformed', '');
    if (!isDenial(error) || (isObjection(error) && !isUnclear)) throw error;
    const current = await fetchOrder(signer, order.url).catch(keepOrder);
    if (current.status === 'ready') throw error;
    return current;
  }
}

export async function download(signer: Signer, order: Order, preferredChain?: string) {
  const fetchChain = async (preferred?: string): Promise<string> => {
    const { body } = await signer.step((client) =>
      client.getCertificate(order as LibraryOrder, preferred),
    );
    const chain = typeof body === 'string' ? splitChain(body) : [];
    if (chain.length === 0) throw badReply("the CA's download holds no certificate");
    return chain.join('');
  };
  try {
    return await fetchChain(preferredChain);
  } catch (error) {
    if (preferredChain === undefined || !isDenial(error)) throw error;
    const chain = await fetchChain();
    signer.context.log.warn(`took the default chain, as the others failed: ${messageOf(error)}`);
    return chain;
  }
}
