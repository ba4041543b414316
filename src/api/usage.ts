import type { Job } from '../base/job.js';
import { resolve } from '../files/paths.js';
import type { Mount } from '../jobs/mount/mount.js';
import { rareJobs } from '../jobs/on-demand.js';
import type { DiskUsage } from '../jobs/usage/disk-usage.js';
import type { FreeableSpace } from '../jobs/usage/freeable.js';
import { ViewJob } from '../jobs/view-job.js';
import { type Path, toPath, wrongType } from './arguments.js';
import { call } from './context.js';
import { requireJob } from './options.js';
import { findSubvolumeId } from './subvolumes.js';

export async function diskUsage({ transactions }: Mount, given: Path, job: Job): Promise<DiskUsage> {
  const path = toPath(given);
  requireJob(job);
  const { measureUsage } = await rareJobs();
  return call('du', path, () =>
    ViewJob.run(transactions, job, async (state, progress) => measureUsage(await resolve(state, path), progress)),
  );
}

export async function freeableSpace(
  { transactions }: Mount,
  subvolumes: readonly (Path | number)[],
  job: Job,
): Promise<FreeableSpace> {
  if (!Array.isArray(subvolumes)) throw wrongType('subvolumes', 'a list of paths or ids', subvolumes);
  requireJob(job);
  const names = subvolumes.map((given: Path | number) => (typeof given === 'number' ? given : toPath(given)));
  const { measureFreeable } = await rareJobs();
  return ViewJob.run(transactions, job, async (state, progress) => {
    const chosen = new Set<number>();
    for (const name of names) {
      chosen.add(await call('du', typeof name === 'string' ? name : undefined, () => findSubvolumeId(state, name)));
    }
    return measureFreeable(state, chosen, progress);
  });
}
