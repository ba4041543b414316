/** A result that is ready at once when no I/O is needed, so that a hot path can skip its `await`. */
export type MaybePromise<T> = T | Promise<T>;

/** Like `then`, but with no promise where the value is ready. */
export function andThen<T, R>(value: MaybePromise<T>, next: (value: T) => MaybePromise<R>): MaybePromise<R> {
  return value instanceof Promise ? value.then(next) : next(value);
}

/** Runs `work` now, and gives a promise of whatever it returns or throws. */
export async function promised<T>(work: () => MaybePromise<T>): Promise<T> {
  return work();
}

/** Calls `step` until it gives false, with no promise for as long as each step is ready. */
export function repeat(step: () => MaybePromise<boolean>): MaybePromise<void> {
  let more = step();
  while (more === true) more = step();
  return more ? more.then((again) => (again ? repeat(step) : undefined)) : undefined;
}

/** Visits one item after another, with no promise for as long as each visit is ready. */
export function forEachInTurn<T>(
  items: readonly T[],
  visit: (item: T) => MaybePromise<void>,
  from = 0,
): MaybePromise<void> {
  for (let index = from; index < items.length; index++) {
    const waiting = visit(items[index]);
    if (waiting) return waiting.then(() => forEachInTurn(items, visit, index + 1));
  }
}

/** Like `Promise.all`, but a failure is reported only once every request has let go of its buffer. */
export async function allFinished(requests: readonly Promise<unknown>[]): Promise<void> {
  if (requests.length === 1) return void (await requests[0]);
  for (const result of await Promise.allSettled(requests)) if (result.status === 'rejected') throw result.reason;
}

/** Runs `work` on each item, at most `limit` at a time. The first failure stops it, once the others have finished. */
export async function forEachLimited<T>(
  items: readonly T[],
  limit: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  let next = 0;
  const lane = async (): Promise<void> => {
    try {
      while (next < items.length) await work(items[next++]);
    } finally {
      next = items.length;
    }
  };
  await allFinished(Array.from({ length: Math.min(limit, items.length) }, lane));
}

/** For a promise whose failure is reported elsewhere. */
export function ignore(): void {}
