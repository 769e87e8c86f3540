// INWX's DomRobot over JSON-RPC, as INWX's Python client and the goinwx library use it.
import { createHmac, randomUUID } from 'node:crypto';
import { json, publish, serve } from './server.js';

const MESSAGES = {
  1000: 'Command completed successfully',
  1500: 'Command completed successfully; ending session',
  2000: 'Unknown command',
  2002: 'Command use error',
  2004: 'Parameter value range error',
  2200: 'Authentication error',
  2302: 'Object exists',
  2303: 'Object does not exist',
};
const result = (code, resData, headers) =>
  json(200, { code, msg: MESSAGES[code], resData }, headers);

const PASSWORD = 'dummy<pass>&"wörd';
/** Twenty zero bytes, in base32. */
export const SHARED_SECRET = 'A'.repeat(32);

/** RFC 6238. */
function codeAt(time) {
  const counter = Buffer.alloc(8);
  counter.writeBigUInt64BE(BigInt(Math.floor(time / 30_000)));
  const mac = createHmac('sha1', Buffer.alloc(20)).update(counter).digest();
  return String((mac.readUInt32BE(mac[19] & 15) & 0x7fffffff) % 1e6).padStart(6, '0');
}

/** The zones under test come after thirty others, so they are not on the first page. */
export async function startInwx(bind, { twoFactor = false, firstId = 1n, ...options } = {}) {
  const zones = [...Array(30).keys()].map((n) => `a${n}.test`).concat('example.test', 'other.test');
  const [sessions, spentCodes, records] = [new Map(), new Set(), []];
  let lastId = firstId - 1n;
  const at = (name) => records.filter((record) => !name || record.name === name);
  const sync = (name) =>
    publish(
      bind,
      name,
      at(name).map((record) => record.content),
    );

  const methods = {
    'nameserver.list'({ page = 1, pagelimit = 20 }) {
      const domains = zones.slice((page - 1) * pagelimit, page * pagelimit);
      return result(1000, { count: zones.length, domains: domains.map((domain) => ({ domain })) });
    },
    'nameserver.info'({ domain, name }) {
      if (!zones.includes(domain)) return result(2303);
      const record = at(name).filter((item) => item.name.endsWith(`.${domain}`));
      return result(1000, { domain, ...(record.length > 0 && { count: record.length, record }) });
    },
    'nameserver.createRecord'({ domain, name, type, content, ttl = 3600 }) {
      if (!zones.includes(domain)) return result(2303);
      if (ttl < 300) return result(2004);
      if (at(name).some((record) => record.content === content)) return result(2302);
      records.push({ id: String(++lastId), name, type, content, ttl, prio: 0 });
      sync(name);
      return result(1000, { id: String(lastId) });
    },
    'nameserver.deleteRecord'({ id }) {
      const index = records.findIndex((record) => record.id === String(id));
      if (index < 0) return result(2303);
      sync(records.splice(index, 1)[0].name);
      return result(1000);
    },
  };

  function logIn({ user, pass }) {
    if (user !== 'dummy-user' || pass !== PASSWORD) return result(2200);
    const cookie = `domrobot=${randomUUID()}`;
    sessions.set(cookie, { locked: twoFactor });
    const account = { customerId: 1, accountId: 1, tfa: twoFactor ? 'GOOGLE-AUTH' : '0' };
    return result(1000, account, { 'set-cookie': `${cookie}; path=/; HttpOnly` });
  }

  function answer({ path, headers, body }) {
    if (path !== '/jsonrpc/') return { status: 404, body: 'Not Found' };
    const { method, params } = JSON.parse(body);
    if (method === 'account.login') return logIn(params);
    const session = sessions.get(headers.cookie);
    if (!session) return result(2002);
    if (method === 'account.unlock') {
      // Section 5.2: a code may have been made just before its period ended.
      const valid = [Date.now(), Date.now() - 30_000].map(codeAt);
      if (!valid.includes(params.tan) || spentCodes.has(params.tan)) return result(2200);
      spentCodes.add(params.tan);
      session.locked = false;
      return result(1000);
    }
    if (session.locked) return result(2200);
    if (method !== 'account.logout') return methods[method]?.(params) ?? result(2000);
    sessions.delete(headers.cookie);
    return result(1500);
  }

  const server = await serve(answer, options);
  return {
    ...server,
    sessions,
    calls: (name) => server.requests.filter(({ body }) => JSON.parse(body).method === name),
    credentials: {
      INWX_USERNAME: 'dummy-user',
      INWX_PASSWORD: PASSWORD,
      INWX_BASE_URL: server.url,
      ...(twoFactor && { INWX_SHARED_SECRET: SHARED_SECRET }),
    },
    refusedCredentials: { INWX_PASSWORD: 'marked-secret' },
  };
}
