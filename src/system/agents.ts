import { existsSync, readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { createSecureContext, rootCertificates, type SecureContext } from 'node:tls';
import { proxyFor } from './proxy.js';

/** Idle connections are dropped before most servers would drop them. */
const POOL = { keepAlive: true, timeout: 30_000 };

/** Where Debian, Red Hat, SUSE, and the BSDs with macOS keep the system's roots. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

/** A file that cannot be read vouches for nobody, and the handshake then says so. */
function readRoots(file: string | undefined): string[] {
  try {
    return file ? [readFileSync(file, 'utf8')] : [];
  } catch {
    return [];
  }
}

/** Node's roots and the system's, as PEM. Naming any root replaces Node's, so they are named again. */
export function trustedRoots(): string[] {
  const { NODE_EXTRA_CA_CERTS: extra, SSL_CERT_FILE: chosen } = process.env;
  const system = chosen?.length ? chosen : SYSTEM_BUNDLES.find(existsSync);
  return [...rootCertificates, ...readRoots(extra), ...readRoots(system)];
}

async function createAgent(url: URL, proxy: URL | undefined, secureContext?: SecureContext) {
  const settings = url.protocol === 'https:' ? { ...POOL, secureContext } : POOL;
  if (proxy) return (await import('./proxy-agent.js')).createProxyAgent(url, proxy, settings);
  return new (url.protocol === 'https:' ? https : http).Agent(settings);
}

export interface Agents {
  agentFor: (url: URL) => Promise<http.Agent>;
  close: () => void;
}

/** Kept-alive connection pools that honour the proxy variables. `roots` replace Node's own. */
export function createAgents(roots?: string[]): Agents {
  const agents = new Map<string, Promise<http.Agent>>();
  const opened: http.Agent[] = [];
  let secureContext: SecureContext | undefined;

  async function open(url: URL, proxy: URL | undefined): Promise<http.Agent> {
    if (roots && url.protocol === 'https:') secureContext ??= createSecureContext({ ca: roots });
    const agent = await createAgent(url, proxy, secureContext);
    opened.push(agent);
    return agent;
  }

  return {
    agentFor(url) {
      const proxy = proxyFor(url);
      const key = `${url.protocol}${proxy?.href ?? ''}`;
      const agent = agents.get(key) ?? open(url, proxy);
      agents.set(key, agent);
      return agent;
    },
    close() {
      for (const agent of opened.splice(0)) agent.destroy();
      agents.clear();
    },
  };
}
