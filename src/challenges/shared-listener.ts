import { once } from 'node:events';
import { isIPv6, type Server, type Socket } from 'node:net';
import type { ListenAddress } from '../config/settings.js';
import { CertkeepError, errnoOf, messageOf, printable } from '../system/errors.js';
import { poll } from '../system/retry.js';
import { SECOND } from '../system/time.js';

export type Stop = () => Promise<void>;
/** Starts to serve `answers`, which keep changing while it runs. */
export type Serve<T> = (address: ListenAddress, answers: ReadonlyMap<string, T>) => Promise<Stop>;

interface ListenerSettings {
  /** The option's name, for errors. */
  kind: string;
  address: ListenAddress;
}

/** Another certkeep process holds the port only while its own names are being validated. */
const BUSY_PORT_WAIT_MS = 5 * SECOND;

const LISTEN_ERRORS: Record<string, [code: string, cause: string, hint: string]> = {
  EADDRINUSE: [
    'port-in-use',
    'another program listens there',
    'Let that program forward the challenges to another port, stop it with preOrder, or use webroot.',
  ],
  EACCES: [
    'port-denied',
    'this user may not open that port',
    'Run as root or with CAP_NET_BIND_SERVICE, or forward the port to one above 1023.',
  ],
};

function cannotListen({ kind, address }: ListenerSettings, error: unknown): CertkeepError {
  const { host = '', port } = address;
  const where = `${isIPv6(host) ? `[${host}]` : host}:${String(port)}`;
  const [code, cause, hint] = LISTEN_ERRORS[errnoOf(error) ?? ''] ?? [
    'listen-failed',
    printable(messageOf(error)),
    `Check that ${kind} names an address of this host.`,
  ];
  return new CertkeepError(code, `${kind} cannot open ${where}: ${cause}`, { hint, cause: error });
}

/** One port for all jobs. It is open for as long as any of them has an answer up. */
export class SharedListener<T> {
  readonly answers = new Map<string, T>();
  private running: Promise<Stop> | undefined;
  private stopped: Promise<void> = Promise.resolve();

  constructor(private readonly settings: ListenerSettings) {}

  async add(entries: [key: string, answer: T][], serve: Serve<T>, signal: AbortSignal) {
    signal.throwIfAborted();
    for (const [key, answer] of entries) this.answers.set(key, answer);
    const running = (this.running ??= this.start(serve, signal));
    try {
      await running;
    } catch (error) {
      if (this.running === running) this.running = undefined;
      for (const [key] of entries) this.answers.delete(key);
      throw error;
    }
  }

  async remove(keys: string[]): Promise<void> {
    for (const key of keys) this.answers.delete(key);
    if (this.answers.size > 0) return;
    if (this.running) {
      // Whoever started it has been told of an error.
      this.stopped = this.running.then((stop) => stop()).catch(() => undefined);
      this.running = undefined;
    }
    await this.stopped;
  }

  private async start(serve: Serve<T>, signal: AbortSignal): Promise<Stop> {
    await this.stopped;
    let busy: unknown;
    const attempt = (): Promise<Stop | undefined> =>
      serve(this.settings.address, this.answers).catch((error: unknown) => {
        if (errnoOf(error) !== 'EADDRINUSE') throw cannotListen(this.settings, error);
        busy = error;
        return undefined;
      });
    const onTimeout = (): Error => cannotListen(this.settings, busy);
    return poll(attempt, { signal, timeoutMs: BUSY_PORT_WAIT_MS, maxMs: 200, onTimeout });
  }
}

export interface ListenerPool<T> {
  at(settings: ListenerSettings): SharedListener<T>;
  close(): Promise<void>;
}

export function createListenerPool<T>(): ListenerPool<T> {
  const listeners = new Map<string, SharedListener<T>>();
  return {
    at(settings) {
      const key = `${settings.address.host ?? ''} ${String(settings.address.port)}`;
      const listener = listeners.get(key) ?? new SharedListener<T>(settings);
      listeners.set(key, listener);
      return listener;
    },
    async close() {
      await Promise.all(
        [...listeners.values()].map((each) => each.remove([...each.answers.keys()])),
      );
    },
  };
}

/** A validation is one short exchange, so even a connection that keeps talking gets no longer. */
const CONNECTION_LIFETIME_MS = 10 * SECOND;
export const MAX_CONNECTIONS = 256;

/** Listens on a port that anyone can reach, without letting slow or idle peers keep the CA out. */
export async function serveTcp(server: Server, address: ListenAddress): Promise<Stop> {
  const sockets = new Set<Socket>();
  server.on('connection', (socket) => {
    // The oldest gives way: turning the newest away would turn the CA away.
    const [oldest] = sockets;
    if (oldest && sockets.size >= MAX_CONNECTIONS) {
      sockets.delete(oldest);
      oldest.destroy();
    }
    sockets.add(socket);
    const timer = setTimeout(() => socket.destroy(), CONNECTION_LIFETIME_MS).unref();
    socket.on('error', () => socket.destroy());
    socket.on('close', () => {
      clearTimeout(timer);
      sockets.delete(socket);
    });
  });
  await once(server.listen(address), 'listening');
  // From here on an error is one failed accept.
  server.on('error', () => undefined);
  return async () => {
    const closed = once(server.close(), 'close');
    for (const socket of sockets) socket.destroy();
    await closed;
  };
}
