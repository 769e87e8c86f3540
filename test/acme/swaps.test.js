import { axios, Client } from 'acme-client';
import { expect, test } from 'vitest';
import { CertkeepError } from '../../src/system/errors.js';

test("the tests get acme-client with the build's stand-ins, and one set of error classes", async () => {
  expect(Object.keys(axios).sort()).toEqual(['defaults', 'request']);
  const client = new Client({ directoryUrl: 'https://127.0.0.1/', accountKey: 'no key' });
  const signing = client.getChallengeKeyAuthorization({ type: 'http-01', token: 'a' });
  await expect(signing).rejects.toBeInstanceOf(CertkeepError);
});
