import { OnDemand } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import type { StatsSources, VolumeStats } from './volume-stats.js';

/** The code behind `stats`. */
export const statistics = new OnDemand(() => import('./volume-stats.js'));

/** The state of a mount at this moment. */
export function* stats(sources: StatsSources): Task<VolumeStats> {
  return yield* (yield* statistics).volumeStats(sources);
}
