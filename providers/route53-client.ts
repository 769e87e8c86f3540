import { Route53Client, type Route53ClientConfig } from '@aws-sdk/client-route-53';
import { systemClock } from '../src/system/context.js';
import { CertkeepError, messageOf } from '../src/system/errors.js';
import { parseRetryAfter, type HttpClient } from '../src/system/http.js';
import { SECOND } from '../src/system/time.js';
import { forbidden, refused, statusFailure, unreadableReply } from './api.js';
import { gateFor, type BuiltInContext, type Gate } from './kit/gate.js';
import { identityOf, readProfile } from './route53-credentials.js';
import type { Variables } from './variables.js';

/** Route 53 sends these as HTTP 400. */
const THROTTLED = /^(Throttling|PriorRequestNotComplete|RequestLimitExceeded)/;
const REFUSED = /^(InvalidClientTokenId|Signature|ExpiredToken|InvalidIdentityToken)/;
const NO_NODE_WARNING = 'AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED';

interface SignedRequest {
  protocol: string;
  hostname: string;
  port?: number;
  path: string;
  query?: Record<string, string>;
  method: string;
  headers: Record<string, string>;
  body?: string | Uint8Array;
}

interface SdkError extends Error {
  $metadata?: { httpStatusCode?: number; clockSkewCorrected?: boolean };
  $response?: { headers?: Record<string, string | undefined> };
}

/** Route 53 may send this error in a form of its own, in which the SDK finds no code or message. */
function inUsualEnvelope(body: Buffer): Buffer {
  const text = body.toString();
  if (!/<InvalidChangeBatch[\s>]/.test(text)) return body;
  const messages = [...text.matchAll(/<Message>([^<]*)</g)].map(([, message]) => message);
  const error = `<Code>InvalidChangeBatch</Code><Message>${messages.join('; ')}</Message>`;
  return Buffer.from(`<ErrorResponse><Error>${error}</Error></ErrorResponse>`);
}

/** Sends the SDK's requests through our client, for its proxy settings, deadline and size limit. */
function requestHandler(http: HttpClient, timeoutMs: number) {
  return {
    async handle(request: SignedRequest, options?: { abortSignal?: AbortSignal }) {
      const { protocol, hostname, port, path, query = {}, method, headers, body } = request;
      const url = new URL(`${protocol}//${hostname}${port ? `:${String(port)}` : ''}${path}`);
      url.search = new URLSearchParams(query).toString();
      const signal = options?.abortSignal;
      const reply = await http.request({ url, method, headers, body, signal, timeoutMs });
      const content = reply.status === 400 ? inUsualEnvelope(reply.body) : reply.body;
      return { response: { statusCode: reply.status, headers: reply.headers, body: content } };
    },
  };
}

/** The SDK looks at this switch once, in the first client. Our pinned version suits Node 20. */
function createQuietly(config: Route53ClientConfig): Route53Client {
  const before = process.env[NO_NODE_WARNING];
  process.env[NO_NODE_WARNING] = 'true';
  try {
    return new Route53Client(config);
  } finally {
    if (before === undefined) Reflect.deleteProperty(process.env, NO_NODE_WARNING);
    else process.env[NO_NODE_WARNING] = before;
  }
}

function translate(error: unknown, variables: Variables, origin: string): CertkeepError {
  if (error instanceof CertkeepError) return error;
  const { name, $metadata, $response } = error as SdkError;
  const status = $metadata?.httpStatusCode;
  const retryAfter = $response?.headers?.['retry-after'];
  // A signature error goes on to quote the request, session token and all.
  const words = variables.quote(`${name}: ${messageOf(error).split('\n', 1).join()}`);
  if (status === undefined) {
    return new CertkeepError('credentials-missing', `found no AWS credentials: ${words}`, {
      hint: `Check ${origin}.`,
    });
  }
  if (THROTTLED.test(name)) {
    return new CertkeepError('provider-throttled', `Route 53 is throttling: ${words}`, {
      hint: 'Raise AWS_MAX_RETRIES, or lower maxConcurrentRenewals.',
      retryAt: parseRetryAfter(retryAfter, systemClock.now()),
      transient: true,
    });
  }
  if ($metadata?.clockSkewCorrected) {
    const details = { hint: "Set this host's clock.", transient: true };
    return new CertkeepError(
      'provider-failed',
      `AWS refused the request's time: ${words}`,
      details,
    );
  }
  if (status === 403 || name.startsWith('AccessDenied') || REFUSED.test(name)) {
    const hint = `Check ${origin}; docs/providers.md lists the permissions needed.`;
    return (REFUSED.test(name) ? refused : forbidden)(`AWS refused the request: ${words}`, hint);
  }
  return status < 300
    ? unreadableReply('Route 53')
    : statusFailure('Route 53', status, words, retryAfter);
}

export interface Route53Api {
  /** Retries what is transient, and turns the SDK's errors into ours. */
  call<T>(work: (client: Route53Client) => Promise<T>, signal: AbortSignal): Promise<T>;
  inTurn: Gate['inTurn'];
}

/** A client keeps the first key that it finds, so one is made for each change: files are rotated. */
export async function openRoute53(
  context: BuiltInContext,
  variables: Variables,
  http: HttpClient,
): Promise<Route53Api> {
  const profile = await readProfile(variables);
  const gate = gateFor(context, variables, JSON.stringify(profile));
  const settings = {
    region: variables.get('AWS_REGION') ?? profile.region ?? 'us-east-1',
    requestHandler: requestHandler(http, variables.number('AWS_HTTP_TIMEOUT') * SECOND),
    maxAttempts: 1,
  };
  const { credentials, origin } = identityOf(variables, settings);
  const endpoint = variables.get('AWS_ENDPOINT_URL_ROUTE_53');
  const client = createQuietly({ ...settings, credentials, endpoint, defaultsMode: 'standard' });
  const attempts = variables.number('AWS_MAX_RETRIES') + 1;
  return {
    inTurn: gate.inTurn,
    call(work, signal) {
      const attempt = () =>
        work(client).catch((error: unknown) => {
          signal.throwIfAborted();
          throw translate(error, variables, origin);
        });
      return gate.send(attempt, signal, attempts);
    },
  };
}
