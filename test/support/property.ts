import fc from 'fast-check';

/** Fixed, so that CI is repeatable. `SEED=123` replays or varies a run, and `RUNS=10` makes it ten times as long. */
export const seed = Number(process.env.SEED ?? 20_240_229);
export const runFactor = Number(process.env.RUNS ?? 1);

/** Checks a fast-check property under the shared seed, which a failure prints. */
export function holds(property, runs = 100, options = {}) {
  return fc.assert(property, { seed, numRuns: Math.ceil(runs * runFactor), ...options });
}
