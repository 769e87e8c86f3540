import type http from 'node:http';
import type { AgentOptions } from 'node:https';
import { isIP } from 'node:net';
import { HttpProxyAgent } from 'http-proxy-agent';
import { HttpsProxyAgent } from 'https-proxy-agent';
import { upgradeToTls } from './upgrade.js';

/** A pool of connections to `url` by way of `proxy`. */
export function createProxyAgent(url: URL, proxy: URL, settings: AgentOptions): http.Agent {
  if (url.protocol === 'http:') return new HttpProxyAgent(proxy, settings);
  const { secureContext } = settings;
  const agent = new HttpsProxyAgent(proxy, settings);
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
