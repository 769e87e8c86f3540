import { expect, test } from 'vitest';
import { failure, load, problemsOf } from './support.js';

const CERT = '"a.test": { "webroot": "/w" }';

test.each([
  [`// mine\n{ "certs": { ${CERT} } }`, 1],
  [`/* mine\n */\n{ "certs": { ${CERT} } }`, 1],
  [`{\n  // mine\n  "certs": { ${CERT} }\n}`, 2],
  [`{\n  "acceptTerms": true, // note: read\n  "certs": { ${CERT} }\n}`, 2],
  [`{\n  "maxConcurrentRenewals": 2 //few\n}`, 2],
  [`{\n  "certs": // mine\n  { ${CERT} }\n}`, 2],
  [`{\r\n\t"certs": {\r\n\t\t${CERT} /* mine */\r\n\t}\r\n}`, 3],
  [`{\n  "heartbeat": "https://a.test/\\"//",\n  "certs": { ${CERT} }\n}\n// mine`, 5],
])('the comment in %j is named, with its line', async (text, line) => {
  expect(await problemsOf(text)).toEqual([expect.stringMatching(`^${line}: JSON has no comments`)]);
});

test('a comment in an included file is reported there', async () => {
  const { message } = await failure(load('include: more.json', { 'more.json': '{\n// mine\n}' }));
  expect(message).toContain('more.json:2: JSON has no comments');
});

test.each([
  '{ "certs": { "a.test": { "webroot": "//w", "postRun": "ls /* // x" } } }',
  '{ "certs": { "a.test": { "webroot": //w } } }',
  `{ # see // and /*\n  "certs": { ${CERT} } }`,
  'certs:\n  a.test:\n    webroot: //w\n    postRun: |\n      // x\n',
])('the slashes in %j are no comment', async (text) => {
  expect((await load(text)).certs).toHaveLength(1);
});
