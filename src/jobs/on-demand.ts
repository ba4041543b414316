import { BtrfsError, reasonOf } from '../base/errors.js';
import type { MaybePromise } from '../base/promises.js';
import type * as jobs from './rare-jobs.js';

export type RareJobs = typeof jobs;

let loaded: RareJobs | undefined;

/** The code that a page downloads only when it is first needed, which keeps a quarter of the engine out of its bundle. */
export function rareJobs(): MaybePromise<RareJobs> {
  return (
    loaded ??
    import('./rare-jobs.js').then(
      (module) => (loaded = module),
      (cause: unknown) => {
        throw new BtrfsError('EIO', `a part of btrfs-ts could not be loaded: ${reasonOf(cause)}`, { cause });
      },
    )
  );
}
