// From the public options to a run.
import type { SimulationOptions, SimulationResult } from '../simulation-options.js';
import { JOBS } from './jobs.js';
import { NOT_FOR_PROGRAMS } from './program.js';
import { runSimulation } from './run.js';

const allOf = (names: string[], isOn?: boolean) => Object.fromEntries(names.map((name) => [name, isOn]));

/** `simulate`, once its options have been checked. */
export async function simulateWith(options: SimulationOptions): Promise<SimulationResult> {
  const { seed, wrapDevice, workload, invariant, powerCuts, deviceFailures, jobs, synchronous } = options;
  const features = {
    ...allOf(Object.keys(JOBS), jobs),
    ...(workload && allOf(NOT_FOR_PROGRAMS, false)),
    powerCuts,
    deviceFailures,
    blockingCalls: synchronous ?? (workload || wrapDevice ? false : undefined),
  };
  const program = workload && { workload, invariant };
  const { digest, commits, cuts, faults, jobSteps } = await runSimulation(seed, { features, program, wrapDevice });
  return { digest, commitsJudged: commits, cutsJudged: cuts, faults, jobSteps };
}
