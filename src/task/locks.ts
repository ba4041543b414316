import { onAbort } from '../base/abort.js';
import { AbortError } from '../base/errors.js';

interface Waiter {
  readonly exclusive: boolean;
  readonly grant: () => void;
  readonly refuse?: (error: unknown) => void;
  /** Its signal has fired. It leaves the queue on reaching the front. */
  aborted: boolean;
  next: Waiter | undefined;
}

/**
 * A fair lock for many readers or one writer. Taking it returns nothing when it was free, so the common case costs
 * no promise. A `signal` ends the wait with an `AbortError`, and the lock is then not taken.
 */
export class ReadWriteLock {
  private readers = 0;
  private writing = false;
  private first: Waiter | undefined = undefined;
  private last: Waiter | undefined = undefined;

  /** Whether anyone is waiting. */
  get contended(): boolean {
    return this.first !== undefined;
  }

  /** Whether `lock` would have to wait. */
  get held(): boolean {
    return this.writing || this.readers > 0;
  }

  lockShared(signal?: AbortSignal): Promise<void> | undefined {
    if (this.writing || this.first) return this.wait(false, false, signal);
    this.readers++;
    return undefined;
  }

  unlockShared(): void {
    if (--this.readers === 0) this.wake();
  }

  /** An `impatient` caller can be turned away by {@link ReadWriteLock.refuseImpatient}. */
  lock(signal?: AbortSignal, impatient = false): Promise<void> | undefined {
    if (this.writing || this.readers > 0 || this.first) return this.wait(true, impatient, signal);
    this.writing = true;
    return undefined;
  }

  unlock(): void {
    this.writing = false;
    this.wake();
  }

  /** Fails the wait of each impatient caller. Call it only while the lock is held exclusively. */
  refuseImpatient(error: () => unknown): void {
    let waiter = this.first;
    this.first = this.last = undefined;
    while (waiter) {
      const { next } = waiter;
      waiter.next = undefined;
      if (waiter.refuse) waiter.refuse(error());
      else if (!waiter.aborted) this.enqueue(waiter);
      waiter = next;
    }
  }

  private wait(exclusive: boolean, impatient: boolean, signal: AbortSignal | undefined): Promise<void> {
    let stopWatching: (() => void) | undefined;
    const waiting = new Promise<void>((grant, refuse) => {
      const waiter = { exclusive, grant, refuse: impatient ? refuse : undefined, aborted: false, next: undefined };
      this.enqueue(waiter);
      if (!signal) return;
      stopWatching = onAbort(signal, () => {
        // This does nothing to a waiter that has been granted the lock.
        refuse(new AbortError(signal.reason));
        waiter.aborted = true;
        this.wake();
      });
    });
    if (stopWatching) waiting.then(stopWatching, stopWatching);
    return waiting;
  }

  private enqueue(waiter: Waiter): void {
    if (this.last) this.last.next = waiter;
    else this.first = waiter;
    this.last = waiter;
  }

  private wake(): void {
    for (let waiter = this.first; waiter; waiter = this.first) {
      if (!waiter.aborted) {
        if (this.writing || (waiter.exclusive && this.readers > 0)) return;
        if (waiter.exclusive) this.writing = true;
        else this.readers++;
        waiter.grant();
      }
      this.first = waiter.next;
      if (!this.first) this.last = undefined;
    }
  }
}

/** Counts work in flight, and lets others wait for what has begun so far, however much begins later. */
export class Cohorts {
  private current = new InFlight();
  private earlier: Promise<unknown> = Promise.resolve();

  /** Call `leave` on the result when the work ends. */
  enter(): InFlight {
    this.current.enter();
    return this.current;
  }

  async awaitEarlier(): Promise<void> {
    const { current, earlier } = this;
    this.current = new InFlight();
    await (this.earlier = earlier.then(() => current.awaitIdle()));
  }
}

/** Counts work in flight, and lets others wait until there is none. */
export class InFlight {
  private count = 0;
  private waiters: (() => void)[] = [];

  get idle(): boolean {
    return this.count === 0;
  }

  enter(): void {
    this.count++;
  }

  leave(): void {
    if (--this.count === 0 && this.waiters.length > 0) for (const wake of this.waiters.splice(0)) wake();
  }

  async awaitIdle(): Promise<void> {
    if (this.count > 0) await new Promise<void>((wake) => this.waiters.push(wake));
  }
}
