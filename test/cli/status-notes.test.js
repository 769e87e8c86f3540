import { expect, test } from 'vitest';
import { notesOf } from '../../src/cli/status.js';

const notesWith = (code, message) =>
  notesOf({
    serial: 'cc03',
    pendingRevocations: ['aa01', 'bb02'],
    lastError: { code, message, hint: null, at: '2030-01-01T00:00:00Z' },
    holds: [],
    missingNames: [],
  }).filter((note) => note.startsWith('The compromised'));

const pending = (serial) => `The compromised certificate ${serial} is not revoked yet.`;

test('the pending revocation that the last error is about is not told twice', () => {
  const message = 'the compromised certificate aa01 is not revoked yet';
  expect(notesWith('revocation-pending', message)).toEqual([pending('bb02')]);
});

test('another error that quotes a serial does not hide its pending revocation', () => {
  const message = 'localhost:443 serves serial aa01 from CA, in place of serial cc03';
  expect(notesWith('verify-mismatch', message)).toEqual([pending('aa01'), pending('bb02')]);
});
