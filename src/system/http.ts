import http from 'node:http';
import https from 'node:https';
import { createAgents, trustedRoots, type Agents } from './agents.js';
import { CertkeepError, errnoOf, messageOf, printable } from './errors.js';
import { formatSize } from './files.js';
import { formatDuration, SECOND } from './time.js';
import { VERSION } from './version.js';

export interface HttpRequest {
  url: string | URL;
  method?: string | undefined;
  headers?: Record<string, string> | undefined;
  body?: string | Uint8Array | undefined;
  signal?: AbortSignal | undefined;
  /** For the whole exchange; 30 seconds by default. */
  timeoutMs?: number | undefined;
  /** 1 MB by default. */
  maxBytes?: number | undefined;
  /** Connects to this IP address, with no proxy, in place of the URL's host. */
  connectTo?: string | undefined;
  /** Accepts any server certificate: only for probes that carry nothing secret. */
  insecure?: boolean | undefined;
}

export interface HttpResponse {
  status: number;
  headers: http.IncomingHttpHeaders;
  body: Buffer;
}

export interface HttpClient {
  /** Resolves whatever the status, and follows no redirect. */
  request: (request: HttpRequest) => Promise<HttpResponse>;
  /** The same, for SDKs that take a `fetch`. */
  fetch: (input: string | URL | Request, init?: RequestInit) => Promise<Response>;
  close: () => void;
}

/** RFC 8555 section 6.1. */
const USER_AGENT = `certkeep/${VERSION} node/${process.versions.node}`;

const UNTRUSTED = /CERT|UNABLE_TO_VERIFY|UNABLE_TO_GET_ISSUER/;

/** Names the host alone: the rest of a URL may be a secret, as a webhook's is. */
function connectionError(url: URL, error: unknown): CertkeepError {
  const code = errnoOf(error) ?? '';
  if (UNTRUSTED.test(code)) {
    const message = `cannot trust ${url.host}: ${printable(messageOf(error))}`;
    return new CertkeepError('tls-untrusted', message, {
      hint: "Add a private root to the system's store, or name it in serverCaFile (for the CA) or NODE_EXTRA_CA_CERTS; and check the clock.",
    });
  }
  const message = `cannot reach ${url.host}: ${code || printable(messageOf(error))}`;
  return new CertkeepError('network', message, {
    hint: 'Check the address, the network, and any proxy or firewall on the way.',
    transient: true,
  });
}

async function readBody(url: URL, reply: http.IncomingMessage, limit: number): Promise<Buffer> {
  // With the length known, a large body is held once, and not also as the pieces that it came in.
  let body = Buffer.allocUnsafe(Math.min(Number(reply.headers['content-length']) || 0, limit));
  let total = 0;
  for await (const chunk of reply as AsyncIterable<Buffer>) {
    const end = total + chunk.length;
    if (end > limit) {
      const message = `the reply from ${url.host} is larger than the limit of ${formatSize(limit)}`;
      throw new CertkeepError('too-large', message, { hint: 'Check that the URL is right.' });
    }
    if (end > body.length) body = Buffer.concat([body], Math.min(2 * end, limit));
    total += chunk.copy(body, total);
  }
  return body.subarray(0, total);
}

function open(url: URL, request: HttpRequest, agent: http.Agent | false): http.ClientRequest {
  const { method = 'GET', body, connectTo, insecure } = request;
  const length = body === undefined ? {} : { 'content-length': Buffer.byteLength(body) };
  const headers = { 'user-agent': USER_AGENT, ...length, ...request.headers };
  const route = connectTo
    ? { agent, hostname: connectTo, headers: { host: url.host, ...headers } }
    : { agent, headers };
  const options = { method, ...route, ...(insecure && { rejectUnauthorized: false }) };
  return (url.protocol === 'https:' ? https : http).request(url, options);
}

async function exchange(request: HttpRequest, agents: Agents): Promise<HttpResponse> {
  const { signal, timeoutMs = 30 * SECOND, maxBytes = 2 ** 20 } = request;
  const url = new URL(request.url);
  const agent = !request.connectTo && (await agents.agentFor(url));
  signal?.throwIfAborted();
  const outgoing = open(url, request, agent);
  let stop = (): void => undefined;
  const stopped = new Promise<never>((_, reject) => {
    stop = () => {
      const message = `${url.host} did not answer in ${formatDuration(timeoutMs)}`;
      const hint = 'Check the network, and any proxy or firewall on the way.';
      reject(new CertkeepError('timeout', message, { hint, transient: true }));
    };
  });
  const timer = setTimeout(stop, timeoutMs);
  signal?.addEventListener('abort', stop);
  try {
    const replied = new Promise<http.IncomingMessage>((resolve, reject) => {
      outgoing.on('response', resolve).on('error', reject).end(request.body);
    });
    const reply = await Promise.race([replied, stopped]);
    const body = await Promise.race([readBody(url, reply, maxBytes), stopped]);
    return { status: reply.statusCode ?? 0, headers: reply.headers, body };
  } catch (error) {
    outgoing.destroy();
    signal?.throwIfAborted();
    throw error instanceof CertkeepError ? error : connectionError(url, error);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', stop);
  }
}

async function fetchThrough(
  send: HttpClient['request'],
  wanted: Request,
  signal?: AbortSignal | null,
) {
  const headers: Record<string, string> = {};
  wanted.headers.forEach((value, name) => (headers[name] = value));
  const body = wanted.body ? new Uint8Array(await wanted.arrayBuffer()) : undefined;
  const { url, method } = wanted;
  const reply = await send({ url, method, headers, body, signal: signal ?? undefined });
  return new Response(reply.body.length > 0 ? new Uint8Array(reply.body) : null, {
    status: reply.status,
    headers: Object.entries(reply.headers).flatMap(([name, values = []]) =>
      [values].flat().map((value): [string, string] => [name, value]),
    ),
  });
}

/**
 * Trusts Node's roots, the system's and `extraRootsPem`. Parsing them all is slow, so it begins
 * with the likeliest, and reads the rest whenever a server is not trusted.
 */
export function createHttpClient(options: { extraRootsPem?: string | undefined } = {}): HttpClient {
  const extra = options.extraRootsPem ? [options.extraRootsPem] : undefined;
  let current = { roots: '', agents: createAgents(extra) };
  const opened = [current.agents];

  async function request(wanted: HttpRequest): Promise<HttpResponse> {
    const tried = current;
    try {
      return await exchange(wanted, tried.agents);
    } catch (error) {
      // The handshake failed, so nothing has been sent yet.
      if (errnoOf(error) !== 'tls-untrusted') throw error;
      const roots = [...trustedRoots(), ...(extra ?? [])];
      if (roots.join() !== current.roots) {
        current = { roots: roots.join(), agents: createAgents(roots) };
        opened.push(current.agents);
      }
      if (current === tried) throw error;
      return exchange(wanted, current.agents);
    }
  }

  return {
    request,
    fetch: (input, init) => fetchThrough(request, new Request(input, init), init?.signal),
    close() {
      for (const agents of opened) agents.close();
    },
  };
}

/** The moment that a `Retry-After` header names, in seconds or as a date (RFC 9110 section 10.2.3). */
export function parseRetryAfter(value: string | null | undefined, now: number): number | undefined {
  const text = value?.trim() ?? '';
  if (/^\d{1,9}$/.test(text)) return now + Number(text) * SECOND;
  const date = /^[A-Z][a-z]{2}/.test(text) ? Date.parse(text) : NaN;
  return Number.isNaN(date) ? undefined : date;
}
