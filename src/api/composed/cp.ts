import { OnDemand } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import type { Path } from '../arguments/values.js';
import type { Backend } from '../backend/backend.js';
import type { CopyOptions } from '../calls/copying.js';

/** The code behind `cp`. */
export const treeCopying = new OnDemand(() => import('./copy-tree.js'));

/** Copies a file or a tree. */
export function* cp(backend: Backend, source: Path, target: Path, options?: CopyOptions): Task<void> {
  yield* (yield* treeCopying).copyTree(backend, source, target, options);
}
