import { setMaxListeners } from 'node:events';
import { scaled } from '../system/descriptors.js';

const MAX_SOCKETS = 64;

interface Share {
  open: number;
  waiting: Set<() => void>;
}

/** By server. */
const shares = new Map<string, Share>();
let openInAll = 0;

/**
 * A server gets another socket only while it has less than half as many as are free. So one that
 * is silent ties up a third of them, and each further one a third of what is left.
 */
function admit(): void {
  for (;;) {
    let next: Share | undefined;
    for (const share of shares.values()) {
      if (share.waiting.size > 0 && share.open < (next?.open ?? Infinity)) next = share;
    }
    const [start] = next?.waiting ?? [];
    if (!next || !start || next.open * 2 >= scaled(MAX_SOCKETS) - openInAll) return;
    next.waiting.delete(start);
    next.open++;
    openInAll++;
    start();
  }
}

/** Runs `work`, which has one socket to `server` open at a time, once the process can spare it. */
export async function withSocket<T>(
  server: string,
  signal: AbortSignal,
  work: () => Promise<T>,
): Promise<T> {
  signal.throwIfAborted();
  // Many names are looked up at once, which Node would take for a leak.
  setMaxListeners(0, signal);
  const share = shares.get(server) ?? { open: 0, waiting: new Set() };
  shares.set(server, share);
  const tidy = (): void => {
    shares.delete(server);
    // To the back, so that servers with equally many take turns.
    if (share.open + share.waiting.size > 0) shares.set(server, share);
  };
  await new Promise<void>((resolve, reject) => {
    const start = (): void => {
      signal.removeEventListener('abort', leave);
      resolve();
    };
    const leave = (): void => {
      share.waiting.delete(start);
      tidy();
      reject(signal.reason as Error);
    };
    signal.addEventListener('abort', leave);
    share.waiting.add(start);
    admit();
  });
  try {
    return await work();
  } finally {
    share.open--;
    openInAll--;
    tidy();
    admit();
  }
}
