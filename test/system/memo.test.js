import { expect, test, vi } from 'vitest';
import { memoize } from '../../src/system/memo.js';

test('the argument unused for longest is forgotten first', () => {
  const compute = vi.fn((text) => text.toUpperCase());
  const remembered = memoize(2, compute);
  expect([...'abacab'].map((text) => remembered(text)).join('')).toBe('ABACAB');
  expect(compute.mock.calls.flat().join('')).toBe('abcb');
});
