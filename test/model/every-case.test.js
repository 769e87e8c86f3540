// Sequences that a soak found, shrunk. `shows` tells that the steps still meet as they did.
import { expect, test } from 'vitest';
import { DAY } from './clock.js';
import { play } from './play.js';

const HOST = { days: 90, options: {}, begins: 'empty', keeper: 'daemon' };

const CASES = {
  'a daemon with no certificate left runs the postOrder that a killed issue owes': {
    certs: ['b'],
    options: { firewall: true },
    shows: /running preOrder[^]*issue model killed[^]*daemon info running postOrder/,
    steps: [
      { do: 'issue', killAfter: 65, wait: 0 },
      { do: 'edit', cert: 'b', option: 'entry', wait: 30_000 },
    ],
  },
  'an order that is nearly done when its entry is removed still reaches the services': {
    certs: ['a'],
    shows: /reloaded with 0 certificates[^]*signed[^]*web has read its files/,
    steps: [
      { do: 'ca', mode: 'slow', wait: 0 },
      { do: 'daemon', wait: 3000 },
      { do: 'edit', cert: 'a', option: 'entry', wait: 0 },
    ],
  },
  'a certificate that arrived while the clock was ahead is replaced once it is revoked': {
    days: 6,
    certs: ['a'],
    begins: 'running',
    shows: /renewed[^]*renewed[^]*clock was set back[^]*renewed/,
    steps: [
      { do: 'clock', skew: 4 * DAY, wait: 3000 },
      { do: 'revokedByCa', cert: 'a', wait: 0 },
    ],
  },
  'a new order is not given up for the failures of the one before': {
    certs: ['a', 'b', 'c'],
    begins: 'running',
    shows: /reply was lost[^]*revoke model signed[^]*reply was lost/,
    steps: [
      { do: 'ca', mode: 'down', wait: 3000 },
      { do: 'deadName', cert: 'a', wait: 'due' },
      { do: 'issue', wait: 'due' },
      { do: 'command', command: 'force', cert: 'a', wait: 30_000 },
      { do: 'ca', mode: 'forgetful', wait: 3000 },
      { do: 'damage', cert: 'a', what: 'key', wait: 'due' },
      { do: 'command', command: 'revoke', cert: 'a', wait: 'due' },
    ],
  },
  "a fallback's certificate whose record is damaged is revoked at that CA": {
    certs: ['c'],
    options: { fallback: true },
    shows: /from the fallback[^]*adopted the certificate[^]*second.test\/dir has revoked/,
    steps: [
      { do: 'limit', hours: 1, newNames: true, wait: 3000 },
      { do: 'damage', cert: 'c', what: 'record', wait: 0 },
      { do: 'command', command: 'compromised', cert: 'c', wait: 3000 },
    ],
  },
  'a reload that failed after a restore is still owed after a second restore': {
    certs: ['a'],
    begins: 'issued',
    shows: /"restore"[^]*reload-failed[^]*"restore"[^]*reloading web/,
    steps: [
      { do: 'command', command: 'force', cert: 'a', wait: 3000 },
      { do: 'restore', wait: 0 },
      { do: 'hook', service: 'web', mode: 'fail', wait: 3000 },
      { do: 'issue', wait: 3000 },
      { do: 'restore', wait: 30_000 },
      { do: 'issue', wait: 'due' },
    ],
  },
  "a clock that is set back while a limit is being recorded does not stretch the CA's wait": {
    certs: ['a', 'c'],
    begins: 'issued',
    shows: /the faults stop\n.*rate-limited/,
    steps: [
      { do: 'clock', skew: 400 * DAY, wait: 0 },
      { do: 'limit', hours: 1, newNames: true, wait: 51 },
    ],
  },
  'a revocation by a fallback that has left the config is noticed': {
    certs: ['b'],
    options: { fallback: true },
    shows: /from the fallback[^]*"revokedByCa"[^]*b renewed/,
    steps: [
      { do: 'limit', hours: 1, newNames: false, wait: 3000 },
      { do: 'issue', wait: 3000 },
      { do: 'edit', cert: 'b', option: 'fallback', wait: 3000 },
      { do: 'revokedByCa', cert: 'b', wait: 30_000 },
    ],
  },
  'a restored pair gets its hooks when a service may have read a placeholder meanwhile': {
    certs: ['a', 'b'],
    begins: 'running',
    keeper: 'cron',
    shows: /a wrote a self-signed placeholder\n.*killed[^]*"restore"[^]*a running postRun/,
    steps: [
      { do: 'kill', effects: 35, wait: 3000 },
      { do: 'damage', cert: 'a', what: 'directory', wait: 30_000 },
      { do: 'command', command: 'force', cert: 'b', wait: 245 },
      { do: 'restore', wait: 30_000 },
    ],
  },
  'two revokes that are killed leave a daemon with a new key, and the port closed': {
    certs: ['a'],
    options: { firewall: true },
    begins: 'running',
    shows: /revoke model killed[^]*revoke model killed[^]*daemon info a renewed/,
    steps: [
      { do: 'command', command: 'revoke', cert: 'a', killAfter: 42, wait: 0 },
      { do: 'command', command: 'revoke', cert: 'a', killAfter: 14, wait: 30_000 },
    ],
  },
};

test.each(Object.keys(CASES))('%s', async (name) => {
  const { shows, ...sequence } = CASES[name];
  const { broken, lines } = await play({ ...HOST, ...sequence });
  expect(broken, lines.join('\n')).toBeUndefined();
  expect(lines.join('\n')).toMatch(shows);
});
