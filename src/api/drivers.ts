// Each call is written once, as a task. These bind a table of such calls to the form in which a caller gets results.

import { BtrfsError } from '../base/errors.js';
import type { Scheduler } from '../task/scheduler.js';
import type { Task } from '../task/task.js';

/** Calls by name. Each takes what it works on first, and does nothing, not even throw, until its task is driven. */
export type CallTable<Target> = Record<string, (target: Target, ...args: never[]) => Task<unknown>>;

/** The table behind a public interface of promise calls. */
export type TasksOf<Calls, Target> = {
  [Name in keyof Calls]: Calls[Name] extends (...args: infer Args) => unknown
    ? (target: Target, ...args: Args) => Task<unknown>
    : never;
};

/** A table as promise calls. */
export type PromiseCalls<Table> = {
  [Name in keyof Table]: Table[Name] extends (target: never, ...args: infer Args) => Task<infer Result>
    ? (...args: Args) => Promise<Result>
    : never;
};

/** The calls of a table, giving promises. They need no `this`. */
export function promiseCalls<Target, Table extends CallTable<Target>>(
  scheduler: Scheduler,
  target: Target,
  table: Table,
): PromiseCalls<Table> {
  const calls: Record<string, unknown> = {};
  for (const [name, call] of Object.entries(table)) {
    calls[name] = (...args: never[]) => scheduler.run(call(target, ...args));
  }
  return calls as PromiseCalls<Table>;
}

/** The calls of a table, giving their results before they return. Each name ends in `Sync`. */
export function blockingCalls<Target>(scheduler: Scheduler, target: Target, table: CallTable<Target>): object {
  const calls: Record<string, unknown> = {};
  for (const [name, call] of Object.entries(table)) {
    calls[`${name}Sync`] = (...args: never[]) => {
      requireSynchronous(scheduler, name);
      return scheduler.block(call(target, ...args));
    };
  }
  return calls;
}

/** Refuses the blocking form of the call `name` on a mount whose devices answer through the event loop. */
export function requireSynchronous(scheduler: Scheduler, name: string): void {
  if (scheduler.synchronous) return;
  const wayOut = `mount with \`synchronous: true\` or with mountSync, or await ${name}`;
  throw new BtrfsError('ENOTSUP', `${name}Sync needs a synchronous mount: ${wayOut}`);
}
