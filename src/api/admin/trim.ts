import type { Job } from '../../base/job.js';
import { parseSize, type Size } from '../../base/size.js';
import type { FileState } from '../../files/state.js';
import type { Discarder } from '../../jobs/discard/discarder.js';
import { OnDemand } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { requireJob } from '../arguments/options.js';
import { call } from '../context.js';

/** The code behind `trim`. */
export const trimCode = new OnDemand(() => import('../../jobs/discard/trim.js'));

/** How to trim. @public */
export interface TrimOptions extends Job {
  /** Leaves out the free ranges that are shorter. */
  minLength?: Size;
}

export function* trim(transactions: Transactions<FileState>, discarder: Discarder, options: TrimOptions): Task<number> {
  requireJob(options, ['minLength']);
  const minLength = parseSize(options.minLength ?? 0, 'minLength');
  return yield* call('trim', undefined, () =>
    trimCode.use((code) => code.trim(transactions, discarder, minLength, options)),
  );
}
