import { Scheduler } from '../../task/scheduler.js';
import type { BlockDevice } from '../../device/block-device.js';
import { checkDevices } from '../../jobs/check/check.js';
import type { Problem } from '../../jobs/check/findings.js';
import type { CheckOptions } from '../../jobs/check/context.js';
import type { Task } from '../../task/task.js';
import { locateVolumes } from '../../volume/locate.js';
import { booleanOption, deviceList, partitionChoice, requireJob } from '../arguments/options.js';

/**
 * Checks a whole volume as of its last commit, and writes nothing. Damage is reported, not thrown: it rejects only if
 * the devices hold no btrfs volume, one of them is missing, or the volume uses an unknown feature.
 * Nobody may commit to the volume meanwhile.
 * @public
 */
export function check(
  devices: BlockDevice | BlockDevice[],
  options: CheckOptions = {},
): Promise<{ problems: Problem[] }> {
  return new Scheduler().run(findProblems(devices, options));
}

function* findProblems(devices: BlockDevice | BlockDevice[], options: CheckOptions): Task<{ problems: Problem[] }> {
  requireJob(options, ['data', 'partition', 'diskSectorSize', 'readahead']);
  booleanOption('data', options.data ?? false);
  booleanOption('readahead', options.readahead ?? true);
  const volumes = yield* locateVolumes(deviceList(devices), partitionChoice(options));
  return { problems: yield* checkDevices(volumes, options) };
}
