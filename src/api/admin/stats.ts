import type { Mount } from '../../mount/mount.js';
import { OnDemand } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import type { VolumeStats } from './volume-stats.js';

/** The code behind `stats`. */
export const statistics = new OnDemand(() => import('./volume-stats.js'));

/** The state of a mount at this moment. */
export function* stats(mount: Mount): Task<VolumeStats> {
  return yield* (yield* statistics).volumeStats(mount);
}
