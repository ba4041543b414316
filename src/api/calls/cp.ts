import { OnDemand } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import type { Path } from '../arguments/values.js';
import type { Context } from '../context.js';
import type { CopyOptions } from './copying.js';

/** The code behind `cp`. */
export const treeCopying = new OnDemand(() => import('./copy-tree.js'));

/** Copies a file or a tree. */
export function* cp(context: Context, source: Path, target: Path, options?: CopyOptions): Task<void> {
  yield* (yield* treeCopying).copyTree(context, source, target, options);
}
