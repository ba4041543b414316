import { outsideCallersContext } from '#platform';
import { whenSettled } from '../base/host-globals.js';
import type { Task, Wait, Waiter } from './task.js';

/** A result that comes later. Unlike other tasks it is under way already, and any number of tasks may wait for it. */
export class Future<T> implements Task<T>, Wait {
  state: 'pending' | 'succeeded' | 'failed' = 'pending';
  /** The value or the error, once it is not pending. */
  outcome: unknown = undefined;
  private waiters: Waiter[] | undefined = undefined;

  get pending(): boolean {
    return this.state === 'pending';
  }

  get failed(): boolean {
    return this.state === 'failed';
  }

  /** The value of a future that has ended. It throws the error of one that has failed. */
  get value(): T {
    if (this.state === 'failed') throw this.outcome;
    return this.outcome as T;
  }

  /** Does nothing if it has ended already. */
  resolve(value: T): void {
    this.end('succeeded', value);
  }

  /** Does nothing if it has ended already. */
  reject(error: unknown): void {
    this.end('failed', error);
  }

  /** Ends as `other` has ended. */
  follow(other: Future<T>): void {
    this.end(other.state === 'failed' ? 'failed' : 'succeeded', other.outcome);
  }

  addWaiter(waiter: Waiter): void {
    if (!this.pending) waiter.wake();
    else if (this.waiters) this.waiters.push(waiter);
    else this.waiters = [waiter];
  }

  /** Calls `callback` at the moment it ends, however it does. That may be in the middle of another task's work. */
  onEnd(callback: () => void): void {
    this.addWaiter({ wake: callback });
  }

  /** For callers outside the engine. */
  toPromise(): Promise<T> {
    return new Promise((resolve, reject) => {
      this.onEnd(() => (this.state === 'failed' ? reject(this.outcome) : resolve(this.outcome as T)));
    });
  }

  [Symbol.iterator](): this {
    return this;
  }

  /** It is its own iterator, which yields it for as long as it is pending. */
  next(): IteratorResult<Wait, T> {
    return this.pending ? { done: false, value: this } : { done: true, value: this.value };
  }

  private end(state: 'succeeded' | 'failed', outcome: unknown): void {
    if (!this.pending) return;
    this.state = state;
    this.outcome = outcome;
    const { waiters } = this;
    this.waiters = undefined;
    if (waiters) for (const waiter of waiters) waiter.wake();
  }
}

/**
 * Waits for something outside the engine, such as a device's promise or the caller's stream. No blocking call can
 * force this wait, so on a synchronous mount it must not be made under a lock.
 */
export function awaited<T>(promise: T | PromiseLike<T>): Future<T> {
  const future = new Future<T>();
  whenSettled(
    Promise.resolve(promise),
    (value) => future.resolve(value),
    (error: unknown) => future.reject(error),
  );
  return future;
}

/** {@link awaited}, for a request to a device or the host. That may outlive the sandbox of the call that caused it. */
export function requested<T>(request: () => T | PromiseLike<T>): Future<T> {
  return awaited(outsideCallersContext(request));
}
