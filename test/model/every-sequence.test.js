import { expect, test } from 'vitest';
import { search } from './search.js';

test.each([1, 2, 3, 4, 5, 6])(
  '50 sequences of faults keep the five promises, seed %i',
  async (seed) => {
    expect(await search({ seed, count: 50 })).toEqual({ played: 50 });
  },
);
