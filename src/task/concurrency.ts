// Running several tasks side by side.
import { onAbort } from '../base/abort.js';
import { AbortError, ignore } from '../base/errors.js';
import { Future } from './future.js';
import { currentFiber } from './scheduler.js';
import { orElse, type Task } from './task.js';

/** Runs a task until its first wait, and the rest beside the caller, who must wait for the result or give up on it. */
export function fork<T>(task: Task<T>): Future<T> {
  return task instanceof Future ? (task as Future<T>) : currentFiber().scheduler.spawn(task);
}

/** Runs tasks side by side. Once all have ended, it gives each as a future that holds its value or its error. */
export function* allEnded<T>(tasks: readonly Task<T>[]): Task<Future<T>[]> {
  const futures = tasks.map(fork);
  for (const future of futures) if (future.pending) yield future;
  return futures;
}

/** Runs tasks side by side, and gives their values. A failure is reported only once each has let go of its buffers. */
export function* all<T>(tasks: readonly Task<T>[]): Task<T[]> {
  if (tasks.length === 1) return [yield* tasks[0]];
  return (yield* allEnded(tasks)).map(({ value }) => value);
}

/** Like {@link all}, where the values do not matter. */
export function allDone(tasks: readonly Task<unknown>[]): Task<void> {
  return (tasks.length === 1 ? tasks[0] : all(tasks)) as Task<void>;
}

/** Waits for a task to end, whatever becomes of it. */
export function untilEnded(task: Task<unknown>): Task<unknown> {
  return orElse(task, ignore);
}

function* takeTurns<T>(items: readonly T[], progress: { next: number }, work: (item: T) => Task<unknown>): Task<void> {
  try {
    while (progress.next < items.length) yield* work(items[progress.next++]);
  } finally {
    progress.next = items.length;
  }
}

/** Runs `work` on each item, at most `limit` at a time. The first failure stops it, once the others have finished. */
export function forEachLimited<T>(items: readonly T[], limit: number, work: (item: T) => Task<unknown>): Task<void> {
  const progress = { next: 0 };
  const lanes: Task<void>[] = [];
  while (lanes.length < Math.min(limit, items.length)) lanes.push(takeTurns(items, progress, work));
  return allDone(lanes);
}

/** Ends as `task` does, or with an `AbortError` once the signal has fired. The task itself goes on. */
export function unlessAborted<T>(task: Task<T>, signal: AbortSignal | undefined): Task<T> {
  return signal ? race(task, signal) : task;
}

function* race<T>(task: Task<T>, signal: AbortSignal): Task<T> {
  const result = new Future<T>();
  const work = fork(task);
  const stop = onAbort(signal, () => result.reject(new AbortError(signal.reason)));
  work.onEnd(() => result.follow(work));
  result.onEnd(stop);
  return yield* result;
}
