// Plays random sequences until one breaks a promise, and shrinks that one.
import fc from 'fast-check';
import { play } from './play.js';
import { sequences } from './steps.js';

/** Resolves with how many were played and, if one broke a promise, a report that can replay it. */
export async function search({ seed, count }) {
  const holds = fc.asyncProperty(sequences, async (sequence) => !(await play(sequence)).broken);
  const { failed, numRuns, counterexample } = await fc.check(holds, { seed, numRuns: count });
  if (!failed) return { played: numRuns };
  const [sequence] = counterexample;
  const { lines } = await play(sequence);
  return {
    played: numRuns,
    report: [`Seed ${seed}:`, JSON.stringify(sequence), ...lines].join('\n'),
  };
}
