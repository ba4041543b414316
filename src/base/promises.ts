// For the devices and streams outside the engine. Inside it, use the tasks of `task/`.
import { onAbort } from './abort.js';
import { AbortError } from './errors.js';

/** Like `Promise.all`, but a failure is reported only once every request has let go of its buffer. */
export async function allFinished(requests: readonly Promise<unknown>[]): Promise<void> {
  if (requests.length === 1) return void (await requests[0]);
  for (const result of await Promise.allSettled(requests)) if (result.status === 'rejected') throw result.reason;
}

/** Settles as `waiting` does, or with an `AbortError` once the signal has fired. The work itself goes on. */
export function resultOrAbort<T>(waiting: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return waiting;
  return new Promise((resolve, reject) => {
    const stop = onAbort(signal, () => reject(new AbortError(signal.reason)));
    void waiting.then(resolve, reject).finally(stop);
  });
}
