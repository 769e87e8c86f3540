import { setImmediate } from 'node:timers/promises';
import type { Client, ClientExternalAccountBindingOptions } from 'acme-client';
import type { Context } from '../system/context.js';
import { CertkeepError, messageOf, printable } from '../system/errors.js';
import type { Connection } from './connection.js';
import type * as Library from './library.js';
import { badReply } from './messages.js';
import { retryAtOf } from './problems.js';

export interface Identity {
  keyPem: string;
  url?: string | undefined;
  eab?: ClientExternalAccountBindingOptions | undefined;
}

export interface Reply {
  body: unknown;
  retryAt: number | undefined;
  /** How long the step took, in milliseconds. */
  took: number;
}

/** An account key's line to the CA, for one piece of work. */
export interface Signer {
  connection: Connection;
  context: Context;
  keyPem: string;
  /** Runs one of acme-client's single steps, again if need be. */
  step(work: (client: Client) => Promise<unknown>): Promise<Reply>;
}

let library: typeof Library | undefined;

/** Loading blocks the process, so it is done while the first nonce is on its way. */
async function loadLibrary(connection: Connection, context: Context): Promise<typeof Library> {
  await connection.directory(context);
  if (library) return library;
  const [loaded] = await Promise.all([
    setImmediate().then(() => import('./library.js')),
    connection.persist(() => connection.stockNonce(context), context),
  ]);
  return (library = loaded);
}

export async function openSigner(
  connection: Connection,
  { keyPem, url, eab }: Identity,
  context: Context,
): Promise<Signer> {
  const { Client, exchanges } = await loadLibrary(connection, context);
  const client = new Client({
    directoryUrl: connection.server,
    accountKey: keyPem,
    accountUrl: url,
    externalAccountBinding: eab,
  });

  async function attempt(work: (client: Client) => Promise<unknown>): Promise<Reply> {
    const exchange: Library.Exchange = { connection, context };
    const started = performance.now();
    try {
      const body = await exchanges.run(exchange, work, client);
      const retryAt = exchange.response && retryAtOf(exchange.response, context.clock.now());
      return { body, retryAt, took: performance.now() - started };
    } catch (error) {
      context.signal.throwIfAborted();
      if (error instanceof CertkeepError) throw error;
      throw badReply(`the CA's reply cannot be used: ${printable(messageOf(error), 200)}`);
    }
  }

  const step: Signer['step'] = (work) => connection.persist(() => attempt(work), context);
  return { connection, context, keyPem, step };
}
