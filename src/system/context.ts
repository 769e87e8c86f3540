export interface LogFields {
  /** The certificate that the line is about. */
  cert?: string;
  code?: string;
  hint?: string;
}

export type Logger = Record<
  'debug' | 'info' | 'warn' | 'error',
  (message: string, fields?: LogFields) => void
>;

/** The wall clock, in milliseconds since the epoch. */
export interface Clock {
  now(): number;
  /** Starts or stops going by another clock: a shared store's. */
  follow?(source: Clock, on: boolean): void;
}

export interface Context {
  clock: Clock;
  log: Logger;
  signal: AbortSignal;
}

const followed: Clock[] = [];

/** The host's clock, or that of the shared store while this process has one open. */
export const systemClock: Clock = {
  now: () => followed.at(-1)?.now() ?? Date.now(),
  follow(source, on) {
    if (followed.includes(source)) followed.splice(followed.indexOf(source), 1);
    if (on) followed.push(source);
  },
};

const ignore = (): void => undefined;
export const silentLogger: Logger = { debug: ignore, info: ignore, warn: ignore, error: ignore };

/** The same context, with every log line marked as being about one certificate. */
export function forCert(context: Context, cert: string): Context {
  const at =
    (level: keyof Logger) =>
    (message: string, fields?: LogFields): void => {
      context.log[level](message, { cert, ...fields });
    };
  const log = { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
  return { clock: context.clock, signal: context.signal, log };
}
