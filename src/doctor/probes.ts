import { randomBytes } from 'node:crypto';
import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import type { Challenge, Solver } from '../challenges/solver.js';
import { lookUp, type Resolver } from '../dns/query.js';
import { CertkeepError, messageOf, printable } from '../system/errors.js';
import { createHttpClient } from '../system/http.js';
import { SECOND } from '../system/time.js';

/** As many as Let's Encrypt follows. */
const MAX_REDIRECTS = 10;

export async function addressesOf(domain: string, resolver: Resolver): Promise<string[]> {
  if (isIP(domain)) return [domain];
  const found = await Promise.all([
    lookUp(domain, 'A', resolver),
    lookUp(domain, 'AAAA', resolver),
  ]);
  if (found.flat().length > 0) return found.flat();
  throw new CertkeepError('name-unresolved', `${printable(domain)} has no A or AAAA record`, {
    hint: 'Point it at this host, or prove it by DNS.',
  });
}

/** Puts up a made-up answer in the way that a real one would go up, and removes it again. */
export async function withProbe<T>(
  solver: Solver,
  domain: string,
  work: (probe: Challenge) => Promise<T>,
): Promise<T> {
  const random = (): string => randomBytes(32).toString('base64url');
  const token = random();
  const probe = {
    type: solver.typeFor(domain),
    domain,
    token,
    keyAuthorization: `${token}.${random()}`,
  };
  try {
    await solver.present([probe]);
  } catch (error) {
    await solver.cleanUp([probe]).catch(() => undefined);
    throw error;
  }
  try {
    return await work(probe);
  } finally {
    await solver.cleanUp([probe]);
  }
}

/** As a CA does, it follows redirects and accepts any certificate on the way. */
async function follow(start: URL, address: string, resolver: Resolver) {
  const { request } = createHttpClient();
  let url = start;
  for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
    const host = url.hostname.replace(/^\[|\]$/g, '');
    const [connectTo] =
      url.hostname === start.hostname ? [address] : await addressesOf(host, resolver);
    const { signal } = resolver;
    const reply = await request({ url, connectTo, insecure: true, signal, timeoutMs: 10 * SECOND });
    const { location } = reply.headers;
    if (reply.status < 300 || reply.status > 399 || location === undefined) return reply;
    url = new URL(location, url);
  }
  throw new Error(`more than ${String(MAX_REDIRECTS)} redirects`);
}

/** Undefined if the probe came back. */
async function faultOf(url: URL, expected: string, address: string, resolver: Resolver) {
  try {
    const { status, body } = await follow(url, address, resolver);
    if (status === 200 && body.toString().trim() === expected) return undefined;
    const text = status === 200 ? 'something else came back' : `HTTP ${String(status)}`;
    return { answered: true, text };
  } catch (error) {
    return { answered: false, text: printable(messageOf(error)) };
  }
}

function isOwn(address: string): boolean {
  return Object.values(networkInterfaces()).some((all) => all?.some((a) => a.address === address));
}

export async function fetchProbe(
  { domain, token, keyAuthorization }: Challenge,
  { address, port }: { address: string; port: number },
  resolver: Resolver,
): Promise<string> {
  const host = isIP(domain) === 6 ? `[${domain}]` : domain;
  const url = new URL(`http://${host}:${String(port)}/.well-known/acme-challenge/${token}`);
  const fault = await faultOf(url, keyAuthorization, address, resolver);
  if (!fault) return `a probe for ${domain} came back from ${address}`;
  const message = `the probe for ${domain} at ${address}: ${fault.text}`;
  // Behind NAT a host often cannot reach its public address. Its own web server can still be asked.
  const asksInside = !fault.answered && !isOwn(address);
  const inside = asksInside ? await faultOf(url, keyAuthorization, '127.0.0.1', resolver) : fault;
  if (!inside) {
    throw new CertkeepError('probe-unreachable', `${message}, though this host serves it`, {
      hint: `Behind NAT that can be normal. Check from outside that port ${String(port)} at ${address} leads here.`,
    });
  }
  if (!inside.answered) {
    const hint = `Check that a web server listens on port ${String(port)} there, and the firewall.`;
    throw new CertkeepError('probe-failed', message, { hint });
  }
  const whole = asksInside ? `${message}, and on this host: ${inside.text}` : message;
  throw new CertkeepError('probe-failed', whole, {
    hint: 'Serve /.well-known/acme-challenge/ from the webroot or listener; `certkeep snippet` shows how.',
  });
}
