import type { Job } from '../../base/job.js';
import { parseSize, type Size } from '../../base/size.js';
import type { Mount } from '../../mount/mount.js';
import { call } from '../context.js';
import { requireJob } from '../arguments/options.js';

/** How to trim. @public */
export interface TrimOptions extends Job {
  /** Leaves out the free ranges that are shorter. */
  minLength?: Size;
}

export async function trim({ maintenance }: Mount, options: TrimOptions): Promise<number> {
  requireJob(options, ['minLength']);
  const minLength = parseSize(options.minLength ?? 0, 'minLength');
  return call('trim', undefined, () => maintenance.discarder.trim(minLength, options));
}
