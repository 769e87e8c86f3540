import { BlockList, isIP } from 'node:net';
import { CertkeepError } from './errors.js';

const bare = (host: string): string => host.replace(/^\[|\]$/g, '');

function inRange(host: string, range: string): boolean {
  const [network = '', bits] = range.split('/');
  if (isIP(host) === 0 || isIP(host) !== isIP(network)) return false;
  const family = isIP(host) === 4 ? 'ipv4' : 'ipv6';
  const list = new BlockList();
  try {
    list.addSubnet(network, Number(bits), family);
  } catch {
    return false;
  }
  return list.check(host, family);
}

function isExempt(url: URL, entry: string): boolean {
  const host = bare(url.hostname);
  if (entry === '*' || bare(entry) === host) return true;
  if (entry.includes('/')) return inRange(host, entry);
  const [, name = entry, port] = /^(.+):(\d+)$/.exec(entry) ?? [];
  if (port !== undefined && port !== (url.port || (url.protocol === 'https:' ? '443' : '80'))) {
    return false;
  }
  const suffix = bare(name).replace(/^\*?\./, '');
  return host === suffix || host.endsWith(`.${suffix}`);
}

/** The proxy that `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY` choose for a URL. */
export function proxyFor(url: URL, env: NodeJS.ProcessEnv = process.env): URL | undefined {
  const read = (name: string): string =>
    [env[name], env[name.toLowerCase()]].find(Boolean)?.trim() ?? '';
  const variable = url.protocol === 'https:' ? 'HTTPS_PROXY' : 'HTTP_PROXY';
  const value = read(variable);
  if (value === '') return undefined;
  const exemptions = read('NO_PROXY')
    .toLowerCase()
    .split(/[\s,]+/);
  if (exemptions.some((entry) => entry !== '' && isExempt(url, entry))) return undefined;
  const proxy = URL.parse(value.includes('://') ? value : `http://${value}`);
  if (proxy && /^https?:$/.test(proxy.protocol)) return proxy;
  throw new CertkeepError('bad-proxy', `${variable} is not an http:// or https:// URL`, {
    hint: 'Correct or unset it.',
  });
}
