import { existsSync, readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { isIP } from 'node:net';
import { createSecureContext, rootCertificates, type SecureContext } from 'node:tls';
import { HttpProxyAgent } from 'http-proxy-agent';
import { HttpsProxyAgent } from 'https-proxy-agent';
import { proxyFor } from './proxy.js';
import { upgradeToTls } from './upgrade.js';

/** Idle connections are dropped before most servers would drop them. */
const POOL = { keepAlive: true, timeout: 30_000 };

/** Naming any root replaces Node's own, so this names those again. */
export function besideSystemRoots(extraRootsPem: string): string[] {
  const file = process.env.NODE_EXTRA_CA_CERTS;
  const fromEnvironment = file && existsSync(file) ? [readFileSync(file, 'utf8')] : [];
  return [...rootCertificates, ...fromEnvironment, extraRootsPem];
}

function createAgent(url: URL, proxy: URL | undefined, secureContext?: SecureContext): http.Agent {
  if (url.protocol === 'http:') {
    return proxy ? new HttpProxyAgent(proxy, POOL) : new http.Agent(POOL);
  }
  if (!proxy) return new https.Agent({ ...POOL, secureContext });
  const agent = new HttpsProxyAgent(proxy, { ...POOL, secureContext });
  const openTunnel = agent.connect.bind(agent);
  agent.connect = async (request, options) => {
    const { host, port } = options;
    const tunnel = await openTunnel(request, { host, port, secureEndpoint: false });
    // What stands in for a tunnel that the proxy refused only replays its answer.
    if (!tunnel.writable) return tunnel;
    const servername = isIP(host ?? '') ? undefined : host;
    return upgradeToTls(tunnel, { host, servername, secureContext });
  };
  return agent;
}

export interface Agents {
  agentFor: (url: string | URL) => http.Agent;
  close: () => void;
}

/** Kept-alive connection pools that honour the proxy variables. `roots` replace Node's own. */
export function createAgents(roots?: () => string[]): Agents {
  const agents = new Map<string, http.Agent>();
  let secureContext: SecureContext | undefined;
  return {
    agentFor(address) {
      const url = new URL(address);
      const proxy = proxyFor(url);
      const key = `${url.protocol}${proxy?.href ?? ''}`;
      if (roots && url.protocol === 'https:')
        secureContext ??= createSecureContext({ ca: roots() });
      const agent = agents.get(key) ?? createAgent(url, proxy, secureContext);
      agents.set(key, agent);
      return agent;
    },
    close() {
      for (const agent of agents.values()) agent.destroy();
      agents.clear();
    },
  };
}
