import type { Job } from '../../base/job.js';
import { resolve } from '../../files/path/resolve.js';
import type { FileState } from '../../files/state.js';
import { type RareJobs, rareJobs } from '../../jobs/on-demand.js';
import type { Mount } from '../../mount/mount.js';
import { ViewJob } from '../../procedures/view-job.js';
import type { DiskUsage } from '../../queries/usage/disk-usage.js';
import type { FreeableSpace } from '../../queries/usage/freeable.js';
import type { Task } from '../../task/task.js';
import { requireJob } from '../arguments/options.js';
import { type Path, toPath, wrongType } from '../arguments/values.js';
import { findSubvolumeId } from '../calls/subvolumes.js';
import { call } from '../context.js';

function* usageAt(jobs: RareJobs, state: FileState, path: string, progress: ViewJob): Task<DiskUsage> {
  return yield* jobs.measureUsage(state, yield* resolve(state, path), progress);
}

export function* diskUsage({ transactions }: Mount, given: Path, job: Job): Task<DiskUsage> {
  const path = toPath(given);
  requireJob(job);
  const jobs = yield* rareJobs;
  return yield* call('du', path, () =>
    ViewJob.run(transactions, job, (state, progress) => usageAt(jobs, state, path, progress)),
  );
}

function* freeableOf(
  jobs: RareJobs,
  state: FileState,
  names: readonly (string | number)[],
  progress: ViewJob,
): Task<FreeableSpace> {
  const chosen = new Set<number>();
  for (const name of names) {
    chosen.add(yield* call('du', typeof name === 'string' ? name : undefined, () => findSubvolumeId(state, name)));
  }
  return yield* jobs.measureFreeable(state, chosen, progress);
}

export function* freeableSpace(
  { transactions }: Mount,
  subvolumes: readonly (Path | number)[],
  job: Job,
): Task<FreeableSpace> {
  if (!Array.isArray(subvolumes)) throw wrongType('subvolumes', 'a list of paths or ids', subvolumes);
  requireJob(job);
  const names = subvolumes.map((given: Path | number) => (typeof given === 'number' ? given : toPath(given)));
  const jobs = yield* rareJobs;
  return yield* ViewJob.run(transactions, job, (state, progress) => freeableOf(jobs, state, names, progress));
}
