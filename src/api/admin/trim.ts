import type { Job } from '../../base/job.js';
import { parseSize, type Size } from '../../base/size.js';
import type { Mount } from '../../mount/mount.js';
import type { Task } from '../../task/task.js';
import { requireJob } from '../arguments/options.js';
import { call } from '../context.js';

/** How to trim. @public */
export interface TrimOptions extends Job {
  /** Leaves out the free ranges that are shorter. */
  minLength?: Size;
}

export function* trim({ maintenance }: Mount, options: TrimOptions): Task<number> {
  requireJob(options, ['minLength']);
  const minLength = parseSize(options.minLength ?? 0, 'minLength');
  return yield* call('trim', undefined, () => maintenance.discarder.trim(minLength, options));
}
