import * as v from 'valibot';
import { CertkeepError } from '../src/system/errors.js';
import type { HttpResponse } from '../src/system/http.js';
import { createLimiter } from '../src/system/retry.js';
import { Account, readAccounts, saveAccount } from './acme-dns-storage.js';
import { below, openJsonApi, parseJson, refused, statusFailure, unreadableReply } from './api.js';
import type { JsonApi } from './api.js';
import { groupBy } from './batch.js';
import { gateFor, type BuiltInContext, type Gate } from './kit/gate.js';
import type { DnsProvider, TxtRecord } from './provider.js';
import { readVariables, type Variables } from './variables.js';

/** acme-dns keeps an account's two newest values, and has no way to delete one. */
const VALUES_PER_ACCOUNT = 2;

/** Providers with different credentials may still share one storage file. */
const oneRegistrar = createLimiter(1);

const NewAccount = v.looseObject({ ...Account.entries, fulldomain: Account.entries.subdomain });

interface Server {
  api: JsonApi;
  variables: Variables;
  base: string;
  storage: string;
  /** Each account is credentials of its own. Registering has none. */
  gateOf(account?: Account): Gate;
}

function failure({ variables }: Server, reply: HttpResponse, ...secrets: string[]): CertkeepError {
  const words = variables.quote(reply.body.toString(), ...secrets);
  return statusFailure('acme-dns', reply.status, words, reply.headers['retry-after']);
}

async function register(server: Server, signal: AbortSignal) {
  const allowfrom = server.variables.get('ACME_DNS_ALLOWLIST')?.match(/[^\s,]+/g) ?? [];
  const reply = await server.api.post(below(server.base, 'register'), { allowfrom }, {}, signal);
  if (reply.status >= 300) throw failure(server, reply);
  const parsed = v.safeParse(NewAccount, parseJson(reply.body));
  if (!parsed.success) throw unreadableReply('acme-dns');
  return { ...parsed.output, server_url: server.base };
}

/** Registers every domain that has no account, and then fails: a person must add the CNAMEs. */
async function accountsFor(server: Server, domains: string[], signal: AbortSignal) {
  const accounts = await readAccounts(server.storage);
  const cnames: string[] = [];
  for (const domain of new Set(domains.filter((name) => !accounts.has(name)))) {
    const account = await server.gateOf().send(() => register(server, signal), signal);
    await saveAccount(server.storage, domain, account);
    cnames.push(`_acme-challenge.${domain}. CNAME ${account.fulldomain}.`);
  }
  if (cnames.length === 0) return accounts;
  const message = `a new acme-dns account was saved in ${server.storage}, and needs a CNAME`;
  throw new CertkeepError('cname-required', message, {
    hint: `Add to your zone, then run again: ${cnames.join(' and ')}`,
  });
}

async function update(server: Server, account: Account, record: TxtRecord, signal: AbortSignal) {
  const body = { subdomain: account.subdomain, txt: record.value };
  const headers = { 'x-api-user': account.username, 'x-api-key': account.password };
  const reply = await server.api.post(below(server.base, 'update'), body, headers, signal);
  if (reply.status === 401 || reply.status === 403) {
    throw refused(
      `acme-dns refused the account for ${record.domain}`,
      `Check its entry in ${server.storage} (ACME_DNS_STORAGE_PATH), and that it may be used from this address.`,
    );
  }
  if (reply.status >= 300) throw failure(server, reply, account.password);
  if (!v.is(v.object({ txt: v.string() }), parseJson(reply.body)))
    throw unreadableReply('acme-dns');
}

function checkRoom(group: TxtRecord[]): void {
  if (group.length <= VALUES_PER_ACCOUNT) return;
  const domains = groupBy(group, (record) => record.domain).map(([domain]) => domain);
  const message = `${domains.join(', ')} share one acme-dns account, which holds only two values`;
  throw new CertkeepError('provider-failed', message, {
    hint: 'Give each domain an account of its own.',
  });
}

export default async function acmeDns(context: BuiltInContext): Promise<DnsProvider> {
  const variables = readVariables('acme-dns', context.credentials);
  const storage = variables.need('ACME_DNS_STORAGE_PATH');
  await readAccounts(storage);
  const api = openJsonApi(variables.number('ACME_DNS_HTTP_TIMEOUT'));
  const gateOf = (account?: Account) => gateFor(context, variables, JSON.stringify(account));
  const server = { api, variables, storage, gateOf, base: variables.need('ACME_DNS_API_BASE') };

  async function publish(account: Account, group: TxtRecord[], signal: AbortSignal): Promise<void> {
    checkRoom(group);
    const stray = group.find((record) => record.name !== account.fulldomain?.toLowerCase());
    if (stray && account.fulldomain) {
      context.log.warn(
        `_acme-challenge.${stray.domain} does not seem to be a CNAME to ${account.fulldomain}`,
      );
    }
    // Repeating only the second value would push the first one out.
    const updateAll = async (): Promise<void> => {
      for (const record of group) await update(server, account, record, signal);
    };
    await gateOf(account).send(updateAll, signal);
  }

  return {
    ...variables.timing,
    needsZone: false,
    async add(records, signal) {
      const domains = records.map((record) => record.domain);
      const accounts = await oneRegistrar(() => accountsFor(server, domains, signal));
      const accountOf = (record?: TxtRecord) => accounts.get(record?.domain ?? '');
      for (const [, group] of groupBy(records, (record) => accountOf(record)?.subdomain ?? '')) {
        const account = accountOf(group[0]);
        if (account) await publish(account, group, signal);
      }
    },
    remove: () => Promise.resolve(),
    close: () => api.close(),
  };
}
