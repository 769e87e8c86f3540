import { pathToFileURL } from 'node:url';
import * as v from 'valibot';
import { parseServer } from '../src/dns/servers.js';
import { CertkeepError, errnoOf, messageOf } from '../src/system/errors.js';
import type { DnsProvider, DnsProviderFactory, ProviderContext, TxtRecord } from './provider.js';
import { maybeSecret, redact } from './redact.js';

const CALL_DEADLINE_MS = 300_000;
/** Nothing is known of a module's DNS host. This is lego's pause before its first check. */
const SETTLE_SECONDS = 2;

const Seconds = v.optional(v.pipe(v.number(), v.finite(), v.gtValue(0)));
const Server = v.pipe(
  v.string(),
  v.check((text) => parseServer(text) !== undefined),
);
const Settings = v.object({
  needsZone: v.optional(v.boolean()),
  removesWholeName: v.optional(v.boolean()),
  storedAt: v.optional(v.function()),
  resolvers: v.optional(v.array(Server)),
  propagationTimeoutSeconds: Seconds,
  pollingIntervalSeconds: Seconds,
  sequenceIntervalSeconds: Seconds,
  settleSeconds: v.optional(v.pipe(v.number(), v.finite(), v.minValue(0)), SETTLE_SECONDS),
  maxValuesPerName: v.optional(v.pipe(v.number(), v.integer(), v.minValue(1))),
});

function unusable(path: string, why: string): CertkeepError {
  return new CertkeepError('provider-module', `the provider module ${path} ${why}`, {
    hint: 'Compare it with docs/other-providers.md.',
  });
}

async function importFactory(path: string): Promise<DnsProviderFactory> {
  let module: { default?: unknown };
  try {
    module = (await import(pathToFileURL(path).href)) as { default?: unknown };
  } catch (error) {
    throw unusable(path, `could not be loaded: ${redact(messageOf(error), [])}`);
  }
  if (typeof module.default !== 'function') {
    throw unusable(path, 'does not have a function as its default export');
  }
  return module.default as DnsProviderFactory;
}

/** The same context, remembering each value it hands out so that none is shown later. */
function watch({ credentials, log }: ProviderContext) {
  const secrets = new Set(Object.values(credentials.declared()));
  const quote = (text: unknown): string =>
    redact(messageOf(text), [...secrets].filter(maybeSecret));
  const context: ProviderContext = {
    credentials: {
      get(...names) {
        const value = credentials.get(...names);
        if (value !== undefined) secrets.add(value);
        return value;
      },
      source: (name) => credentials.source(name),
      declared: () => credentials.declared(),
    },
    log: {
      debug(message) {
        log.debug(quote(message));
      },
      warn(message) {
        log.warn(quote(message));
      },
    },
  };
  return { context, quote };
}

/** Stops waiting on abort or at the deadline, whether or not the work heeds its signal. */
async function bounded<T>(
  work: (signal: AbortSignal) => T | Promise<T>,
  outer?: AbortSignal,
): Promise<T> {
  const deadline = new AbortController();
  const timer = setTimeout(() => {
    deadline.abort(new Error(`no result after ${String(CALL_DEADLINE_MS / 1000)} seconds`));
  }, CALL_DEADLINE_MS);
  const signal = outer ? AbortSignal.any([outer, deadline.signal]) : deadline.signal;
  try {
    signal.throwIfAborted();
    return await new Promise<T>((resolve, reject) => {
      signal.addEventListener('abort', () => {
        reject(signal.reason as Error);
      });
      Promise.resolve(work(signal)).then(resolve, reject);
    });
  } finally {
    clearTimeout(timer);
  }
}

function isProvider(value: unknown): value is DnsProvider {
  const { add, remove } = (value ?? {}) as Record<string, unknown>;
  return typeof add === 'function' && typeof remove === 'function';
}

/** A timeout of NaN, which `Number()` makes of an unset variable, would never run out. */
function settingsOf(provider: DnsProvider, path: string): v.InferOutput<typeof Settings> {
  const parsed = v.safeParse(Settings, provider);
  if (parsed.success) return parsed.output;
  throw unusable(path, `returned an unusable ${v.getDotPath(parsed.issues[0]) ?? 'setting'}`);
}

/** Node's `fetch` says only "fetch failed", and keeps the reason in `cause`. */
function withCause(error: unknown): string {
  const cause = error instanceof Error && error.cause instanceof Error ? error.cause : undefined;
  const [message, reason] = [messageOf(error), cause?.message || errnoOf(cause)];
  return reason && !message.includes(reason) ? `${message}: ${reason}` : message;
}

/** Opens a user's module, and holds it to certkeep's rules on deadlines, errors and secrets. */
export async function openOwnModule(path: string, given: ProviderContext): Promise<DnsProvider> {
  const factory = await importFactory(path);
  const { context, quote } = watch(given);
  const guarded = async <T>(
    step: string,
    work: (signal: AbortSignal) => T | Promise<T>,
    signal?: AbortSignal,
  ): Promise<T> => {
    try {
      return await bounded(work, signal);
    } catch (error) {
      signal?.throwIfAborted();
      throw new CertkeepError(
        'provider-failed',
        `${path} failed to ${step}: ${quote(withCause(error))}`,
        {
          hint: 'Check that module and its credentials.',
        },
      );
    }
  };
  const provider: unknown = await guarded('start', () => factory(context));
  if (!isProvider(provider)) throw unusable(path, 'did not return an object with add and remove');
  const call = (step: 'add' | 'remove') => (records: TxtRecord[], signal: AbortSignal) =>
    guarded(`${step} records`, (inner) => provider[step](records, inner), signal);
  return {
    add: call('add'),
    remove: call('remove'),
    close: () => guarded('close', () => provider.close?.()),
    ...settingsOf(provider, path),
    storedAt: provider.storedAt?.bind(provider),
  };
}
