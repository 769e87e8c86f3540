import { APIConnectionTimeoutError, APIError } from 'cloudflare/core/error';
import { BaseRecords } from 'cloudflare/resources/dns/records';
import { BaseZones } from 'cloudflare/resources/zones/zones';
import { createClient } from 'cloudflare/tree-shakable';
import * as v from 'valibot';
import { CertkeepError } from '../src/system/errors.js';
import type { HttpClient } from '../src/system/http.js';
import { SECOND } from '../src/system/time.js';
import { forbidden, refused, statusFailure, unreadableReply } from './api.js';
import type { Gate } from './kit/gate.js';
import type { Variables } from './variables.js';

const TOKEN = 'CLOUDFLARE_DNS_API_TOKEN';
const ZONE_TOKEN = 'CLOUDFLARE_ZONE_API_TOKEN';
const KEY = 'CLOUDFLARE_API_KEY';
const EMAIL = 'CLOUDFLARE_EMAIL';

/** Malformed, unknown and missing credentials, which may come as HTTP 400. */
const BAD_CREDENTIALS = [6003, 9103, 9106];

const Problem = v.object({ code: v.number(), message: v.string() });
const Problems = v.array(
  v.object({ ...Problem.entries, error_chain: v.nullish(v.array(Problem)) }),
);

export type Permission = 'Zone:Read' | 'DNS:Edit';

/** The variable to authenticate with. One in the certificate's files beats one in the process. */
function secretFor(permission: Permission, variables: Variables): string {
  const hasKey = variables.get(KEY) && variables.get(EMAIL);
  const keyIsNearer = variables.isOwn(KEY) && !variables.isOwn(TOKEN);
  if (!variables.get(TOKEN) || (hasKey && keyIsNearer)) return KEY;
  const isStray = variables.isOwn(TOKEN) && !variables.isOwn(ZONE_TOKEN);
  return permission === 'Zone:Read' && variables.get(ZONE_TOKEN) && !isStray ? ZONE_TOKEN : TOKEN;
}

function createSdk(secret: string, variables: Variables, http: HttpClient) {
  const apiToken = secret === KEY ? null : variables.need(secret);
  const apiKey = secret === KEY ? variables.need(KEY) : null;
  const apiEmail = secret === KEY ? variables.need(EMAIL) : null;
  // The SDK fills in whatever is left undefined from process.env, headers included.
  return createClient({
    resources: [BaseZones, BaseRecords],
    apiToken,
    apiKey,
    apiEmail,
    userServiceKey: null,
    defaultHeaders: {
      Authorization: apiToken && `Bearer ${apiToken}`,
      'X-Auth-Key': apiKey,
      'X-Auth-Email': apiEmail,
      'X-Auth-User-Service-Key': null,
    },
    baseURL: variables.need('CLOUDFLARE_BASE_URL'),
    timeout: Math.ceil(variables.number('CLOUDFLARE_HTTP_TIMEOUT') * SECOND),
    fetch: http.fetch,
    logLevel: 'off',
    maxRetries: 0,
  });
}

/** "Invalid request headers" says which header only in its chain. */
function problemsOf(error: unknown): v.InferOutput<typeof Problem>[] {
  if (!(error instanceof APIError)) return [];
  const errors: unknown = error.errors;
  return v.is(Problems, errors)
    ? errors.flatMap((each) => [each, ...(each.error_chain ?? [])])
    : [];
}

export function hasCode(error: unknown, codes: number[]): boolean {
  return problemsOf(error).some((problem) => codes.includes(problem.code));
}

function translate(
  error: unknown,
  variables: Variables,
  permission: Permission,
  hint: string,
): CertkeepError {
  if (error instanceof CertkeepError) return error;
  if (error instanceof APIConnectionTimeoutError) {
    const details = { hint: 'Check the network, and any proxy on the way.', transient: true };
    return new CertkeepError('timeout', 'Cloudflare did not answer in time', details);
  }
  if (!(error instanceof APIError)) return unreadableReply('Cloudflare');
  if (error.cause instanceof CertkeepError) return error.cause;
  const { status, headers } = error as APIError;
  if (status === undefined) return unreadableReply('Cloudflare');
  const said = problemsOf(error).map(({ code, message }) => `${message} (${String(code)})`);
  const words = variables.quote(said.join('; '));
  // 9109 stands both for a token that is unknown and for one that lacks a permission.
  const isBad =
    status === 401 || hasCode(error, BAD_CREDENTIALS) || /invalid access token/i.test(words);
  if (isBad || status === 403) {
    const why = words || `HTTP ${String(status)}`;
    return (isBad ? refused : forbidden)(
      `Cloudflare refused a request that needs ${permission}: ${why}`,
      hint,
    );
  }
  return statusFailure('Cloudflare', status, words, headers?.get('retry-after'));
}

type Work<T> = (sdk: ReturnType<typeof createSdk>, options: { signal: AbortSignal }) => Promise<T>;

export interface CloudflareClient {
  /** Retries what is transient, and turns the SDK's errors into ours. */
  call<T>(work: Work<T>, signal: AbortSignal): Promise<T>;
  /** The next step when this client's credentials fall short. */
  hint: string;
}

export function openClient(
  permission: Permission,
  variables: Variables,
  http: HttpClient,
  gate: Gate,
): CloudflareClient {
  const secret = secretFor(permission, variables);
  const sdk = createSdk(secret, variables, http);
  const needs = secret === KEY ? `belongs to ${EMAIL}` : `is valid and has ${permission}`;
  const hint = `Check that ${variables.where(secret)} ${needs} for this zone.`;

  async function attempt<T>(work: Work<T>, signal: AbortSignal): Promise<T> {
    // The SDK never takes its listener off a signal, so it must not get the daemon's.
    const request = new AbortController();
    const abort = (): void => {
      request.abort();
    };
    signal.addEventListener('abort', abort);
    try {
      return await work(sdk, { signal: request.signal });
    } catch (error) {
      signal.throwIfAborted();
      throw translate(error, variables, permission, hint);
    } finally {
      signal.removeEventListener('abort', abort);
    }
  }

  return { hint, call: (work, signal) => gate.send(() => attempt(work, signal), signal) };
}
