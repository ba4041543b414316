// Each call is written once, as a task. These bind a table of such calls to the form in which a caller gets results.

import { BtrfsError } from '../base/errors.js';
import { Scheduler } from '../task/scheduler.js';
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

/** A promise call, with up to five overloads, as one that gives its result before it returns. @public */
export type Blocking<Call> = Call extends {
  (...args: infer Args1): Promise<infer Result1>;
  (...args: infer Args2): Promise<infer Result2>;
  (...args: infer Args3): Promise<infer Result3>;
  (...args: infer Args4): Promise<infer Result4>;
  (...args: infer Args5): Promise<infer Result5>;
}
  ? {
      (...args: Args1): Result1;
      (...args: Args2): Result2;
      (...args: Args3): Result3;
      (...args: Args4): Result4;
      (...args: Args5): Result5;
    }
  : never;

/** The blocking forms of promise calls, such as `statSync` for `stat`. They need a synchronous mount. @public */
export type BlockingCalls<Calls> = { [Name in keyof Calls & string as `${Name}Sync`]: Blocking<Calls[Name]> };

/** Whether a call was given a callback, which a promise call would never call. */
export function endsInCallback(args: readonly unknown[]): boolean {
  return args.length > 0 && typeof args[args.length - 1] === 'function';
}

/** The error for a callback that was given to the promise call `name`. */
export function callbackRefused(name: string): BtrfsError {
  const wayOut = "await it, or get the callback calls from toNodeFs in 'btrfs-ts/fs'";
  return new BtrfsError('ERR_INVALID_ARG_TYPE', `${name} takes no callback here: ${wayOut}`);
}

/** The calls of a table, giving promises. They need no `this`. */
export function promiseCalls<Target, Table extends CallTable<Target>>(
  scheduler: Scheduler,
  target: Target,
  table: Table,
): PromiseCalls<Table> {
  const calls: Record<string, unknown> = {};
  for (const [name, call] of Object.entries(table)) {
    calls[name] = (...args: never[]) =>
      endsInCallback(args) ? Promise.reject(callbackRefused(name)) : scheduler.run(call(target, ...args));
  }
  return calls as PromiseCalls<Table>;
}

/** The calls of a table, giving their results before they return. Each name ends in `Sync`. */
export function blockingCalls<Target>(
  scheduler: Scheduler,
  target: Target,
  table: CallTable<Target>,
): Record<string, unknown> {
  const calls: Record<string, unknown> = {};
  for (const [name, call] of Object.entries(table)) {
    calls[`${name}Sync`] = (...args: never[]) => {
      requireSynchronous(scheduler, name);
      return scheduler.block(call(target, ...args));
    };
  }
  return calls;
}

/** The scheduler of calls that cannot block for some other reason than their devices. */
export class RefusingScheduler extends Scheduler {
  constructor(readonly refusal: (name: string) => BtrfsError) {
    super(false);
  }
}

/** Refuses the blocking form of the call `name` on a mount whose devices answer through the event loop. */
export function requireSynchronous(scheduler: Scheduler, name: string): void {
  if (scheduler.synchronous) return;
  if (scheduler instanceof RefusingScheduler) throw scheduler.refusal(name);
  const wayOut = `mount with \`synchronous: true\` or mountSync, call from a worker through serve and connect, or await ${name}`;
  throw new BtrfsError('ENOTSUP', `${name}Sync needs a synchronous mount: ${wayOut}`);
}
