import { badOption, booleanOption, numberOption, requireKnownOptions } from '../api/arguments/options.js';
import { BtrfsError } from '../base/errors.js';
import type { SimulationOptions, SimulationResult } from './simulation-options.js';

const CALLBACKS = ['wrapDevice', 'workload', 'invariant'] as const;
const SWITCHES = ['powerCuts', 'deviceFailures', 'jobs', 'synchronous'] as const;
/** Further seeds are made by adding to it. */
const LARGEST_SEED = 2 ** 52;

/**
 * Runs a workload on simulated disks, beside long jobs and faults, in an order that one seed decides. What a power cut
 * would leave of each commit and each fsync is checked, mounted and judged. It rejects with a {@link SimulationError}.
 * @public
 */
export async function simulate<Fact = unknown>(options: SimulationOptions<Fact>): Promise<SimulationResult> {
  requireKnownOptions(options, ['seed', ...CALLBACKS, ...SWITCHES]);
  numberOption('seed', options.seed, LARGEST_SEED);
  for (const name of SWITCHES) if (options[name] !== undefined) booleanOption(name, options[name]);
  for (const name of CALLBACKS) {
    if (options[name] !== undefined && typeof options[name] !== 'function')
      throw badOption(name, 'a function', options[name]);
  }
  if (options.invariant && !options.workload) throw new BtrfsError('EINVAL', 'an invariant needs a workload to judge');
  const { simulateWith } = await import('./simulation/index.js');
  // The simulation only hands the facts back.
  return simulateWith(options as SimulationOptions);
}
