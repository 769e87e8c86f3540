// acme-dns's /register and /update, as its api.go answers them.
import { randomBytes, randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempDir } from '../../support/cli.js';
import { json, publish, serve } from './server.js';

export async function startAcmeDns(bind, options) {
  const accounts = new Map();
  function register(allowfrom = []) {
    const [username, subdomain] = [randomUUID(), randomUUID()];
    const password = randomBytes(30).toString('base64url');
    // Pebble asks BIND alone, which follows a CNAME only within one zone.
    const fulldomain = `${subdomain}.auth.example.test`;
    const account = { username, password, fulldomain, subdomain, allowfrom };
    accounts.set(username, { ...account, values: [] });
    return account;
  }

  function answer({ path, headers, body }) {
    const { allowfrom, subdomain, txt } = JSON.parse(body || '{}');
    if (path === '/register') return json(201, register(allowfrom));
    const account = accounts.get(headers['x-api-user']);
    if (account?.password !== headers['x-api-key'] || account.subdomain !== subdomain) {
      return json(401, { error: 'forbidden' });
    }
    if (!/^[\w-]{43}$/.test(txt)) return json(400, { error: 'bad_txt' });
    account.values = [...account.values, txt].slice(-2);
    publish(bind, account.fulldomain, account.values);
    return json(200, { txt });
  }

  const server = await serve(answer, options);
  const directory = tempDir();
  const [storage, wrongStorage] = ['accounts.json', 'wrong.json'].map((n) => join(directory, n));
  const [right, wrong] = [{}, {}];
  /** Does what a person does once for each domain: an account, its entry, and the CNAME. */
  function recordName(domain) {
    if (right[domain]) return right[domain].fulldomain;
    right[domain] = register();
    wrong[domain] = { ...right[domain], password: 'marked-secret' };
    writeFileSync(storage, JSON.stringify(right));
    writeFileSync(wrongStorage, JSON.stringify(wrong));
    const [alias, target] = [`_acme-challenge.${domain}`, right[domain].fulldomain];
    bind.update(`update delete ${alias}`, `update add ${alias} 1 CNAME ${target}.`);
    return target;
  }
  return {
    ...server,
    storage,
    recordName,
    cannotRemove: true,
    credentials: { ACME_DNS_API_BASE: server.url, ACME_DNS_STORAGE_PATH: storage },
    refusedCredentials: { ACME_DNS_STORAGE_PATH: wrongStorage },
  };
}
