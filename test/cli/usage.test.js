import { expect, test } from 'vitest';
import { certkeep } from '../support/cli.js';

test.each([
  [['isue'], "unknown command 'isue'"],
  [['status', '--bogus'], "unknown option '--bogus'"],
  [['revoke'], 'missing required argument'],
  [[], 'no command is given'],
])('with --json, the wrong usage %j is one JSON error', async (args, cause) => {
  const { status, stdout, stderr } = await certkeep(['--json', ...args]);
  expect([status, stdout]).toEqual([2, '']);
  const message = expect.stringContaining(cause);
  expect(JSON.parse(stderr)).toMatchObject({ level: 'error', code: 'bad-usage', message });
});
