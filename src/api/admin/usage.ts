import type { Job } from '../../base/job.js';
import { resolve } from '../../files/path/walk.js';
import type { Mount } from '../../mount/mount.js';
import { rareJobs } from '../../jobs/on-demand.js';
import type { DiskUsage } from '../../queries/usage/disk-usage.js';
import type { FreeableSpace } from '../../queries/usage/freeable.js';
import { ViewJob } from '../../procedures/view-job.js';
import { type Path, toPath, wrongType } from '../arguments/values.js';
import { call } from '../context.js';
import { requireJob } from '../arguments/options.js';
import { findSubvolumeId } from '../calls/subvolumes.js';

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
