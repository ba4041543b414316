import { onAbort } from '../base/abort.js';
import { AbortError } from '../base/errors.js';
import { Future } from './future.js';
import { currentFiber } from './scheduler.js';
import { DONE, type Task } from './task.js';

/** A place in the queue of a lock. One that has been refused leaves the queue on reaching the front. */
export class LockRequest extends Future<void> {
  readonly isBlocking = currentFiber().isBlocking;
  behind: LockRequest | undefined = undefined;

  constructor(
    readonly exclusive: boolean,
    /** Whether the caller has said that it waits however long it takes. */
    readonly patient: boolean,
    /** Absent if the caller cannot go on without the lock. */
    private readonly afterRefusal: (() => void) | undefined,
  ) {
    super();
  }

  withdraw(error: unknown): boolean {
    if (!this.pending || !this.afterRefusal) return false;
    this.reject(error);
    this.afterRefusal();
    return true;
  }
}

/**
 * A fair lock for many readers or one writer. Asking for it takes a place in the queue at once, so `yield*` the result
 * straight away. A `signal` ends the wait with an `AbortError`, and the lock is then not taken.
 */
export class ReadWriteLock {
  private readers = 0;
  private writing = false;
  private first: LockRequest | undefined = undefined;
  private last: LockRequest | undefined = undefined;

  /** Whether anyone is waiting. */
  get contended(): boolean {
    return this.first !== undefined;
  }

  /** Whether `lock` would have to wait. */
  get held(): boolean {
    return this.writing || this.readers > 0;
  }

  lockShared(signal?: AbortSignal): Task<void> {
    if (this.writing || this.first) return this.enqueue(new LockRequest(false, false, this.grant), signal);
    this.readers++;
    return DONE;
  }

  unlockShared(): void {
    if (--this.readers === 0) this.grant();
  }

  lock(signal?: AbortSignal, patient = false): Task<void> {
    return this.tryLock() ? DONE : this.enqueue(new LockRequest(true, patient, this.grant), signal);
  }

  /** For a holder that has let go for a while, and must have the lock again whatever happens. */
  relock(): Task<void> {
    return this.tryLock() ? DONE : this.enqueue(new LockRequest(true, true, undefined), undefined);
  }

  unlock(): void {
    this.writing = false;
    this.grant();
  }

  /** Fails the wait of each request that `picks` chooses. Call it only while the lock is held exclusively. */
  refuse(picks: (request: LockRequest) => boolean, error: () => unknown): void {
    for (let request = this.first; request; request = request.behind) {
      if (request.pending && picks(request)) request.withdraw(error());
    }
  }

  private tryLock(): boolean {
    if (this.writing || this.readers > 0 || this.first) return false;
    return (this.writing = true);
  }

  private enqueue(request: LockRequest, signal: AbortSignal | undefined): Task<void> {
    if (this.last) this.last.behind = request;
    else this.first = request;
    this.last = request;
    if (signal) request.onEnd(onAbort(signal, () => request.withdraw(new AbortError(signal.reason))));
    return request;
  }

  private readonly grant = (): void => {
    for (let request = this.first; request; request = this.first) {
      if (request.pending) {
        if (this.writing || (request.exclusive && this.readers > 0)) return;
        if (request.exclusive) this.writing = true;
        else this.readers++;
      }
      this.first = request.behind;
      if (!this.first) this.last = undefined;
      request.resolve();
    }
  };
}

/** Counts work in flight, and lets others wait until there is none. */
export class InFlight {
  private count = 0;
  private becameIdle: Future<void> | undefined = undefined;

  get idle(): boolean {
    return this.count === 0;
  }

  enter(): void {
    this.count++;
  }

  leave(): void {
    if (--this.count > 0) return;
    const { becameIdle } = this;
    this.becameIdle = undefined;
    becameIdle?.resolve();
  }

  awaitIdle(): Task<void> {
    return this.count === 0 ? DONE : (this.becameIdle ??= new Future());
  }
}

/** Counts work in flight, and lets others wait for what has begun so far, however much begins later. */
export class Cohorts {
  private current = new InFlight();
  private earlier: InFlight[] = [];

  /** Call `leave` on the result when the work ends. */
  enter(): InFlight {
    this.current.enter();
    return this.current;
  }

  *awaitEarlier(): Task<void> {
    const earlier = (this.earlier = [...this.earlier, this.current].filter(({ idle }) => !idle));
    this.current = new InFlight();
    for (const cohort of earlier) yield* cohort.awaitIdle();
  }
}
