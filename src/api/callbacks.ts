// Driving a task for a caller who gave a callback.

import { callLater } from '#platform';
import { BtrfsError } from '../base/errors.js';
import type { Scheduler } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import { wrongType } from './arguments/values.js';

/** Hears how a call has ended. The result is there only if the error is null. @public */
export type Callback<Result = void> = (error: BtrfsError | null, result: Result) => void;

/** The codes of what Node throws at the caller, where it gives any other failure to the callback. */
const THROWN_AT_ONCE = /^ERR_(INVALID_(ARG|URL|FILE_URL)_|OUT_OF_RANGE|INCOMPATIBLE_OPTION_PAIR|DIR_CLOSED)/;

/** Whether an error says that a call was made wrongly. */
export function isMisuse(error: unknown): boolean {
  return error instanceof BtrfsError && THROWN_AT_ONCE.test(error.code);
}

/** Starts a task, and calls `onValue` or `onError` in a later turn. A wrong argument is thrown at once. */
export function callBack<T>(
  scheduler: Scheduler,
  task: Task<T>,
  onValue: (value: T) => void,
  onError: (error: BtrfsError) => void,
): void {
  const work = scheduler.spawn(task);
  if (work.failed && isMisuse(work.outcome)) throw work.outcome;
  const report = (): void => (work.failed ? onError(work.outcome as BtrfsError) : onValue(work.value));
  if (!work.pending) return callLater(report);
  // Through a promise, so that the callback runs in its caller's asynchronous context.
  const reportLater = (): void => callLater(report);
  work.toPromise().then(reportLater, reportLater);
}

/** Checks that a callback was given. */
export function toCallback(callback: unknown): (...outcome: unknown[]) => void {
  if (typeof callback !== 'function') throw wrongType('the callback', 'a function', callback);
  return callback as (...outcome: unknown[]) => void;
}
