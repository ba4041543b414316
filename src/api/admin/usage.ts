import type { Job } from '../../base/job.js';
import { resolve } from '../../files/path/resolve.js';
import type { FileState } from '../../files/state.js';
import { ViewJob } from '../../procedures/view-job.js';
import type { DiskUsage } from '../../queries/usage/disk-usage.js';
import type { FreeableSpace } from '../../queries/usage/freeable.js';
import { type Loaded, OnDemand } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { requireJob } from '../arguments/options.js';
import { type Path, toPath, wrongType } from '../arguments/values.js';
import { findSubvolumeId } from '../calls/subvolumes.js';
import { call } from '../context.js';

/** The code behind `diskUsage`. */
export const diskUsageCode = new OnDemand(() => import('../../queries/usage/disk-usage.js'));

/** The code behind `freeableSpace`. */
export const freeableCode = new OnDemand(() => import('../../queries/usage/freeable.js'));

function* usageAt(
  code: Loaded<typeof diskUsageCode>,
  state: FileState,
  path: string,
  progress: ViewJob,
): Task<DiskUsage> {
  return yield* code.measureUsage(state, yield* resolve(state, path), progress);
}

export function* diskUsage(transactions: Transactions<FileState>, given: Path, job: Job): Task<DiskUsage> {
  const path = toPath(given);
  requireJob(job);
  const code = yield* diskUsageCode;
  return yield* call('du', path, () =>
    ViewJob.run(transactions, job, (state, progress) => usageAt(code, state, path, progress)),
  );
}

function* freeableOf(
  code: Loaded<typeof freeableCode>,
  state: FileState,
  names: readonly (string | number)[],
  progress: ViewJob,
): Task<FreeableSpace> {
  const chosen = new Set<number>();
  for (const name of names) {
    chosen.add(yield* call('du', typeof name === 'string' ? name : undefined, () => findSubvolumeId(state, name)));
  }
  return yield* code.measureFreeable(state, chosen, progress);
}

export function* freeableSpace(
  transactions: Transactions<FileState>,
  subvolumes: readonly (Path | number)[],
  job: Job,
): Task<FreeableSpace> {
  if (!Array.isArray(subvolumes)) throw wrongType('subvolumes', 'a list of paths or ids', subvolumes);
  requireJob(job);
  const names = subvolumes.map((given: Path | number) => (typeof given === 'number' ? given : toPath(given)));
  const code = yield* freeableCode;
  return yield* ViewJob.run(transactions, job, (state, progress) => freeableOf(code, state, names, progress));
}
