/** What a task yields: something that will end, and then wakes whoever waits for it. */
export interface Wait {
  /** Calls `waiter.wake` once the wait is over, which may be now. */
  addWaiter(waiter: Waiter): void;
  /** Ends the wait with `error`, if that leaves nothing half done. Tells whether it did. */
  withdraw?(error: unknown): boolean;
}

/** Whoever waits for a {@link Wait}. */
export interface Waiter {
  wake(): void;
}

/**
 * Engine work that may have to wait. Write it as a generator, and call it with `yield*` where a promise would be
 * awaited. It does nothing until it is driven, and can be driven only once: to start it now and wait later, `fork` it.
 */
export interface Task<T> {
  [Symbol.iterator](): Iterator<Wait, T, void>;
}

/** A task that has its result already. It is its own iterator and step, so it costs one small object. */
export class Ready<T> implements Task<T> {
  readonly done = true as const;

  constructor(readonly value: T) {}

  [Symbol.iterator](): this {
    return this;
  }

  next(): this {
    return this;
  }
}

/** The task that has nothing to do. */
export const DONE: Task<void> = new Ready(undefined);

/** For a plain function that gives a task, but seldom has to wait. A generator would cost three times as much. */
export function ready<T>(value: T): Task<T> {
  return new Ready(value);
}

/** Runs a task, and on a failure gives what `recover` makes of that. */
export function* orElse<T, R>(task: Task<T>, recover: (error: unknown) => R): Task<T | R> {
  try {
    return yield* task;
  } catch (error) {
    return recover(error);
  }
}

/** Runs a task, and then `cleanUp` however that has ended. */
export function* withCleanUp<T>(task: Task<T>, cleanUp: () => Task<unknown>): Task<T> {
  try {
    return yield* task;
  } finally {
    yield* cleanUp();
  }
}
