// Plays random sequences until one breaks a promise, and shrinks that one.
import fc from 'fast-check';
import { play } from './play.js';
import { sequences } from './steps.js';

/** Resolves with how many were played and, if one broke a promise, a report that can replay it. */
export async function search({ seed, count }) {
  const holds = fc.asyncProperty(sequences, async (sequence) => {
    const { broken, lines } = await play(sequence);
    if (broken) throw new Error(lines.join('\n'));
  });
  const run = await fc.check(holds, { seed, numRuns: count });
  const played = run.numRuns;
  if (!run.failed) return { played };
  const sequence = JSON.stringify(run.counterexample[0]);
  return { played, report: `Seed ${seed}:\n${sequence}\n${run.errorInstance.stack}` };
}
