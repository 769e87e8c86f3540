import { expect, test } from 'vitest';
import { failureOf, newRecord, open, signal, useLab } from './fixtures.js';
import { startHttpreq } from './stand-ins/lego.js';

const lab = useLab();

async function movedBy(status, locationOf) {
  const api = await lab.standIn(startHttpreq);
  const provider = await open('httpreq', {
    ...api.credentials,
    HTTPREQ_ENDPOINT: `${api.url}/old`,
  });
  api.intercept(
    ({ path }) =>
      path.startsWith('/old') && { status, headers: { location: locationOf(path, api) } },
  );
  return { api, provider, record: newRecord() };
}

test.each([307, 308])(
  'follows a %i on the same host, with its body and password',
  async (status) => {
    const { provider, record } = await movedBy(status, (path) => path.replace('old', 'dns'));
    await provider.add([record], signal);
    expect(await lab.bind.txt(record.name)).toEqual([record.value]);
  },
);

test.each([
  ['to another host', 308, (_, { port }) => `http://localhost:${port}/dns/present`, 1],
  ['that would turn the request into a GET', 301, () => '/dns/present', 1],
  ['to no URL', 308, () => 'http://', 1],
  ['in a circle', 308, (path) => path, 11],
])('fails on a redirect %s', async (_, status, locationOf, requests) => {
  const { api, provider, record } = await movedBy(status, locationOf);
  expect((await failureOf(provider.add([record], signal))).text).toContain(`HTTP ${status}`);
  expect(api.requests).toHaveLength(requests);
});
