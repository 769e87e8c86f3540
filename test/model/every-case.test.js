// Sequences that a soak found, shrunk. `shows` tells that a kill still falls where it did.
import { expect, test } from 'vitest';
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
};

test.each(Object.keys(CASES))('%s', async (name) => {
  const { shows, ...sequence } = CASES[name];
  const { broken, lines } = await play({ ...HOST, ...sequence });
  expect(broken, lines.join('\n')).toBeUndefined();
  expect(lines.join('\n')).toMatch(shows);
});
