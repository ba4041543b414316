import { hasCode } from '../base/errors.js';
import type { Task } from '../task/task.js';
import type { Access, Handle, WaitOptions } from './access.js';
import { OpenTransactionError } from './user-transaction.js';

/**
 * For a call that only reads, but brings the trees up to date first. If the mount has turned read-only by its turn, or a
 * transaction has turned it away, nothing is out of date: `work` is then not run, and the result is nothing.
 */
export function* writeIfWritable<T, R>(
  access: Access<T>,
  work: (handle: Handle<T>) => Task<R>,
  wait?: WaitOptions,
): Task<R | undefined> {
  let began = false;
  try {
    return yield* access.write((handle) => {
      began = true;
      return work(handle);
    }, wait);
  } catch (error) {
    if (began || !(hasCode(error, 'EROFS') || error instanceof OpenTransactionError)) throw error;
    return undefined;
  }
}
