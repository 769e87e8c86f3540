import { execFileSync } from 'node:child_process';
import { chmodSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { tempDir } from '../support/cli.js';
import { failureOf, newRecord, open, signal, useLab, writeTemporary } from './fixtures.js';
import { startAzure } from './stand-ins/azuredns.js';
import { startGcloud } from './stand-ins/gcloud.js';
import { json } from './stand-ins/server.js';

const lab = useLab();

const setUpWith = (name, start) => async (variablesFor) => {
  const api = await lab.standIn(start);
  const provider = await open(name, { ...api.credentials, ...variablesFor?.(api) });
  return { api, provider, record: newRecord() };
};

/** The tokens that came with requests whose path has this text. */
function tokensAt(api, text) {
  const requests = api.requests.filter(({ path }) => path.includes(text));
  return [...new Set(requests.map(({ headers }) => headers.authorization.replace('Bearer ', '')))];
}

/** Has `write` run just before the first request with this method and path. */
function raceWith(api, pattern, write) {
  let done = false;
  api.intercept(({ method, path }) => {
    if (done || !pattern.test(`${method} ${path}`)) return;
    done = true;
    write();
  });
}

describe('gcloud', () => {
  const setUp = setUpWith('gcloud', startGcloud);
  const NO_KEY = { GCE_SERVICE_ACCOUNT: undefined };

  test.each([
    [{}, 'example'],
    [{ GCE_ALLOW_PRIVATE_ZONE: 'true' }, 'inner'],
    [{ GCE_ZONE_ID: 'inner' }, 'inner'],
  ])('of a private and a public zone with one name, %j takes %s', async (variables, name) => {
    const { api, provider, record } = await setUp(() => variables);
    await provider.add([record], signal);
    expect(api.zones.filter(({ sets }) => sets.get(`${record.name}.`)).map((z) => z.name)).toEqual([
      name,
    ]);
    expect(api.requests.at(-1).path).toMatch(/changes\/7$/);
  });

  test('keeps a value that another host writes between its read and its write', async () => {
    const { api, provider, record } = await setUp();
    const theirs = (...values) => api.zones[1].sets.put(`${record.name}.`, { ttl: 77, values });
    theirs('"first"');
    raceWith(api, /^POST .*changes/, () => theirs('"first"', '"second"'));
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual(['first', 'second', record.value].sort());
  });

  test.each(['GCE_SERVICE_ACCOUNT_FILE', 'GOOGLE_APPLICATION_CREDENTIALS'])(
    "a key in %s beats the process's, and stays out of it",
    async (name) => {
      const { api, provider, record } = await setUp(({ keyOf }) => {
        vi.stubEnv('GCE_SERVICE_ACCOUNT', keyOf('host'));
        vi.stubEnv('GOOGLE_APPLICATION_CREDENTIALS', writeTemporary('host.json', keyOf('host')));
        return { ...NO_KEY, [name]: writeTemporary('key.json', keyOf('second')) };
      });
      const before = { ...process.env };
      await provider.add([record], signal);
      expect(tokensAt(api, '/dns/')).toEqual(['dummy-second']);
      expect({ ...process.env }).toEqual(before);
    },
  );

  test('two certificates working at once each use their own account', async () => {
    const { api, provider, record } = await setUp();
    const second = await open('gcloud', {
      ...api.credentials,
      GCE_SERVICE_ACCOUNT: api.keyOf('second'),
    });
    await Promise.all([
      provider.add([record], signal),
      second.add([newRecord({ zone: 'other.test' })], signal),
    ]);
    expect([tokensAt(api, '/example/'), tokensAt(api, '/other/')]).toEqual([
      ['dummy-first'],
      ['dummy-second'],
    ]);
  });

  test('signs in once, and later with the key that the file has by then', async () => {
    const file = writeTemporary('key.json', '');
    const { api, provider, record } = await setUp(({ keyOf }) => {
      writeFileSync(file, keyOf('first'));
      return { ...NO_KEY, GOOGLE_APPLICATION_CREDENTIALS: file };
    });
    await provider.add([record], signal);
    writeFileSync(file, api.keyOf('second'));
    vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 180_000);
    await provider.remove([record], signal);
    expect(tokensAt(api, '/dns/')).toEqual(['dummy-first', 'dummy-second']);
    expect(api.requests.filter(({ path }) => path === '/token')).toHaveLength(2);
  });

  test('with GCE_ZONE_ID, needs no zone from the DNS, and names the id that is wrong', async () => {
    const { provider, record } = await setUp(() => ({ GCE_ZONE_ID: 'mistyped' }));
    expect(provider.needsZone).toBe(false);
    const error = await failureOf(provider.add([{ ...record, zone: '' }], signal));
    expect(error.text).toContain('no zone mistyped');
  });

  test("trades another issuer's token, which comes as plain text", async () => {
    const { api, provider, record } = await setUp(({ url }) => ({
      GCE_PROJECT: 'dns-project',
      GCE_SERVICE_ACCOUNT: JSON.stringify({
        type: 'external_account',
        audience: 'pool',
        subject_token_type: 'urn:ietf:params:oauth:token-type:jwt',
        token_url: `${url}/exchange`,
        credential_source: { url: `${url}/issuer` },
      }),
    }));
    api.intercept(({ path, body }) => {
      if (path === '/issuer') return { status: 200, body: 'dummy-proof' };
      const grant = { access_token: 'dummy-second', expires_in: 3599 };
      return body.includes('subject_token=dummy-proof') && json(200, grant);
    });
    await provider.add([record], signal);
    expect(tokensAt(api, '/changes')).toEqual(['dummy-second']);
  });

  test('acts as another service account', async () => {
    const { api, provider, record } = await setUp(() => ({
      GCE_IMPERSONATE_SERVICE_ACCOUNT: 'deputy@example.test',
    }));
    await provider.add([record], signal);
    expect([tokensAt(api, 'serviceAccounts'), tokensAt(api, '/dns/')]).toEqual([
      ['dummy-first'],
      ['dummy-deputy'],
    ]);
  });

  test("without a key, uses the host's service account and project", async () => {
    for (const name of ['HOME', 'PATH']) vi.stubEnv(name, tempDir());
    vi.stubEnv('GOOGLE_APPLICATION_CREDENTIALS', '');
    const { api, provider, record } = await setUp(() => ({ ...NO_KEY, GCE_ZONE_ID: 'inner' }));
    await provider.add([record], signal);
    expect(tokensAt(api, '/dns/')).toEqual(['dummy-host']);
    expect(lab.metadata.requests.splice(0)).not.toEqual([]);
  });

  test.each([
    ['is not JSON', () => '{"private_key": marked-secret', 'not a Google credentials file'],
    ['names no project', ({ keyOf }) => keyOf('first', { project_id: undefined }), 'GCE_PROJECT'],
  ])('says so at once if the key %s', async (_, keyFor, wanted) => {
    const { text } = await failureOf(setUp((api) => ({ GCE_SERVICE_ACCOUNT: keyFor(api) })));
    expect(text).toContain(wanted);
    expect(text).not.toContain('marked');
  });
});

describe('azuredns', () => {
  const setUp = setUpWith('azuredns', startAzure);
  const NO_SECRET = { AZURE_CLIENT_SECRET: undefined };
  const proofFile = () => writeTemporary('token', 'dummy-proof\n');

  function certificateFile() {
    const args = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=app -keyout -'.split(' ');
    return writeTemporary('app.pem', execFileSync('openssl', args, { stdio: 'pipe' }));
  }

  function identityServer(api, path, body) {
    api.intercept(
      (request) =>
        request.path === path &&
        request.headers.authorization === 'Bearer dummy-job' &&
        json(200, body),
    );
    return `${api.url}${path}`;
  }

  test.each([
    ['a certificate', () => ({ AZURE_CLIENT_CERTIFICATE_PATH: certificateFile() })],
    ['a workload identity', () => ({ AZURE_FEDERATED_TOKEN_FILE: proofFile() })],
    ['an OIDC token', () => ({ AZURE_AUTH_METHOD: 'oidc', AZURE_OIDC_TOKEN: 'dummy-proof' })],
    [
      "an OIDC token's file",
      () => ({ AZURE_AUTH_METHOD: 'OIDC', AZURE_OIDC_TOKEN_FILE_PATH: proofFile() }),
    ],
    [
      "a job's OIDC token",
      (api) => ({
        AZURE_AUTH_METHOD: 'oidc',
        ACTIONS_ID_TOKEN_REQUEST_URL: identityServer(api, '/job', { value: 'dummy-proof' }),
        ACTIONS_ID_TOKEN_REQUEST_TOKEN: 'dummy-job',
      }),
    ],
    [
      "a pipeline's service connection",
      (api) => {
        vi.stubEnv(
          'SYSTEM_OIDCREQUESTURI',
          identityServer(api, '/job', { oidcToken: 'dummy-proof' }).replace('http:', 'https:'),
        );
        return {
          AZURE_AUTH_METHOD: 'pipeline',
          SERVICE_CONNECTION_ID: 'one',
          SYSTEM_ACCESSTOKEN: 'dummy-job',
        };
      },
    ],
  ])("signs in with %s, and not with the process's secret", async (_, variablesFor) => {
    vi.stubEnv('AZURE_CLIENT_SECRET', 'stray');
    const { api, provider, record } = await setUp((at) => ({ ...NO_SECRET, ...variablesFor(at) }));
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
    expect(JSON.stringify(api.requests)).not.toContain('stray');
  });

  test.each([undefined, 'msi'])(
    'with AZURE_AUTH_METHOD=%s and no secret, is the managed identity',
    async (AZURE_AUTH_METHOD) => {
      const AZURE_CLIENT_ID = `assigned-${AZURE_AUTH_METHOD}`;
      const variables = {
        ...NO_SECRET,
        AZURE_AUTH_METHOD,
        AZURE_CLIENT_ID,
        AZURE_AUTH_MSI_TIMEOUT: '60',
      };
      const { api, provider, record } = await setUp(() => variables);
      await provider.add([record], signal);
      expect(tokensAt(api, '/TXT/')).toEqual([`dummy-for-${AZURE_CLIENT_ID}`]);
      expect(lab.metadata.requests.splice(0)).toHaveLength(1);
    },
  );

  test('with AZURE_AUTH_METHOD=cli, asks az', async () => {
    const az = writeTemporary(
      'az',
      `#!/bin/sh\necho '{"accessToken": "dummy-for-person", "expires_on": 4000000000}'\n`,
    );
    chmodSync(az, 0o755);
    vi.stubEnv('PATH', `${dirname(az)}:${process.env.PATH}`);
    const { api, provider, record } = await setUp(() => ({ AZURE_AUTH_METHOD: 'cli' }));
    await provider.add([record], signal);
    expect(tokensAt(api, '/TXT/')).toEqual(['dummy-for-person']);
  });

  test.each([
    [{ AZURE_TENANT_ID: undefined }, 'AZURE_TENANT_ID'],
    [{ ...NO_SECRET, AZURE_AUTH_METHOD: 'env' }, 'AZURE_CLIENT_SECRET'],
  ])(
    'with %j, names what is missing and falls back to no other identity',
    async (variables, name) => {
      expect((await failureOf(setUp(() => variables))).text).toContain(`needs ${name}`);
    },
  );

  test('two certificates working at once each use their own application', async () => {
    const { api, provider, record } = await setUp();
    const second = await open('azuredns', {
      ...api.credentials,
      AZURE_CLIENT_ID: 'second',
      AZURE_CLIENT_SECRET: 'dummy-second',
    });
    await Promise.all([
      provider.add([record], signal),
      second.add([newRecord({ zone: 'other.test' })], signal),
    ]);
    expect([tokensAt(api, '/example.test/'), tokensAt(api, '/other.test/')]).toEqual([
      ['dummy-for-first'],
      ['dummy-for-second'],
    ]);
  });

  test("keeps another host's new value, with its strings, TTL and metadata", async () => {
    const { api, provider, record } = await setUp();
    const properties = {
      TTL: 77,
      metadata: { owner: 'them' },
      TXTRecords: [{ value: ['a', 'b'] }],
    };
    raceWith(api, /^PUT /, () =>
      api.sets.dnsZones.put(record.name, { etag: 'e', properties, values: ['ab'] }),
    );
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual(['ab', record.value].sort());
    await provider.remove([record], signal);
    expect(api.sets.dnsZones.get(record.name).properties).toEqual(properties);
  });

  test('writes a private zone, named by AZURE_ZONE_NAME', async () => {
    const { api, provider, record } = await setUp(() => ({
      AZURE_PRIVATE_ZONE: 'true',
      AZURE_ZONE_NAME: 'Example.test.',
    }));
    expect(provider.needsZone).toBe(false);
    await provider.add([{ ...record, zone: '' }], signal);
    expect(api.sets.privateDnsZones.get(record.name).values).toEqual([record.value]);
    expect(
      (await failureOf(provider.add([newRecord({ zone: 'other.test' })], signal))).text,
    ).toContain('AZURE_ZONE_NAME');
  });

  test.each([
    [{ AZURE_RESOURCE_GROUP: 'dns' }, 1],
    [{ AZURE_SERVICEDISCOVERY_FILTER: 'where resourceGroup =~ "dns"' }, 1],
    [{ AZURE_RESOURCE_GROUP: 'dns', AZURE_SUBSCRIPTION_ID: 'sub' }, 0],
  ])('of two zones with one name, %j chooses, in %i searches', async (variables, searches) => {
    const { api, provider, record } = await setUp();
    api.resources.unshift({ ...api.resources[0], resourceGroup: 'twin' });
    expect((await failureOf(provider.add([record], signal))).text).toContain('sub/twin, sub/dns');
    api.requests.length = 0;
    await (await open('azuredns', { ...api.credentials, ...variables })).add([record], signal);
    expect(api.requests.filter(({ path }) => path.includes('Graph'))).toHaveLength(searches);
  });
});
