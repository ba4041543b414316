import { startIdleTimer, yieldToEventLoop } from '#platform';
import { Breach, BtrfsError } from '../base/errors.js';
import { host, whenSettled } from '../base/host-globals.js';
import { Fifo } from './fifo.js';
import { Future } from './future.js';
import type { Meter, WorkCounts } from './meter.js';
import { DONE, type Task, type Wait, type Waiter } from './task.js';

/** Timers may wait for two of these: Node runs an immediate in the same turn as the I/O callback that set it. */
const SLICE_MILLISECONDS = 5;

let running: Fiber<unknown> | undefined = undefined;

/** A task that has been started. */
export class Fiber<T> extends Future<T> implements Waiter {
  waitingFor: Wait | undefined = undefined;
  /** Counts what it does, if it is part of a measurement. */
  meter: Meter | undefined;

  constructor(
    readonly scheduler: Scheduler,
    private readonly steps: Iterator<Wait, T, void>,
    /** Whether it is a blocking call's own, which has no event loop to give way to. */
    public isBlocking: boolean,
  ) {
    super();
    this.meter = scheduler.meterOfCaller;
  }

  wake(): void {
    this.scheduler.makeRunnable(this);
  }

  /** Runs the task until it waits or ends. */
  resume(): void {
    const outer = running;
    // eslint-disable-next-line @typescript-eslint/no-this-alias -- it is how a task finds its scheduler
    running = this;
    let step: IteratorResult<Wait, T>;
    try {
      step = this.steps.next();
    } catch (error) {
      running = outer;
      return this.reject(error);
    }
    running = outer;
    if (step.done) this.resolve(step.value);
    else (this.waitingFor = step.value).addWaiter(this);
  }
}

/** The fiber whose code is running now. */
export function currentFiber(): Fiber<unknown> {
  if (!running) throw new Breach('code that belongs in a task ran outside of any');
  return running;
}

/** The meter of the running task, if that is being measured. */
export function currentMeter(): Meter | undefined {
  return running?.meter;
}

/** Raises a count, if the running task is being measured. */
export function tally(what: keyof WorkCounts, amount = 1): void {
  const meter = running?.meter;
  if (meter) meter.counts[what] += amount;
}

/** For a task that runs by itself and belongs to no measurement, whoever has set it off. */
export function* unmetered<T>(task: Task<T>): Task<T> {
  currentFiber().meter = undefined;
  return yield* task;
}

/**
 * Lets timers and sockets have a turn, if tasks have kept the thread for a while. Over cached trees and devices in
 * memory nothing else would.
 */
export function pace(): Task<void> {
  const { scheduler, isBlocking } = currentFiber();
  return isBlocking ? DONE : scheduler.pace();
}

/** The stack of an error that a task threw shows only tasks. This puts the caller's frames there. */
function withCallerStack(error: unknown): unknown {
  if (error instanceof BtrfsError && !(error instanceof Breach)) Error.captureStackTrace?.(error, withCallerStack);
  return error;
}

async function outcomeOf<T>(fiber: Fiber<T>): Promise<T> {
  try {
    return await fiber.toPromise();
  } catch (error) {
    throw withCallerStack(error);
  }
}

/** Drives the tasks of one mount: in the background of the event loop, or at once for a blocking call. */
export class Scheduler {
  /** The clock's last reading, which spares others one of their own. */
  lastReading = 0;
  /** Makes one of the workers' results come now. It tells whether any was due. */
  forceWorkers: (() => boolean) | undefined = undefined;
  /** Gives the work that is overdue as a blocking call ends, since the event loop may never turn again. */
  overdueWork: (() => Task<unknown> | undefined) | undefined = undefined;
  /** Counts the calls that begin while it is set. */
  meter: Meter | undefined = undefined;
  private readonly runnable = new Fifo<Fiber<unknown>>();
  private readonly callbacks = new Fifo<() => void>();
  /** Waits that a blocking call ends early only if nothing else can go on. */
  private readonly lastResorts = new Set<Future<void>>();
  private blockingCalls = 0;
  private afterBlocking: Future<void> | undefined = undefined;
  private turn: Future<void> | undefined = undefined;
  private sliceStart = host.now();
  private isTurnRequested = false;
  private isDrainDue = false;

  /** A `synchronous` one makes device requests inline, so that a blocking call can drive every task. */
  constructor(readonly synchronous = false) {}

  /** Whether the same calls always run in the same order, which leaves no room for threads or the host's clock. */
  get isSeeded(): boolean {
    return false;
  }

  /** The meter for work that is asked for now: that of the task that asks, or else that of a new call. */
  get meterOfCaller(): Meter | undefined {
    return running?.scheduler === this ? running.meter : this.meter;
  }

  /** Runs a task until its first wait, and the rest in the background. Its failure is lost unless someone waits for it. */
  spawn<T>(task: Task<T>): Future<T> {
    const fiber = new Fiber(this, task[Symbol.iterator](), false);
    fiber.resume();
    return fiber;
  }

  /** Like `spawn`, for work that nobody waits for. */
  background(task: Task<unknown>, onFailure: (error: unknown) => void): void {
    const fiber = this.spawn(task);
    fiber.onEnd(() => fiber.state === 'failed' && onFailure(fiber.outcome));
  }

  /** Runs a task for a caller who awaits it. */
  run<T>(task: Task<T>): Promise<T> {
    const fiber = new Fiber(this, task[Symbol.iterator](), false);
    fiber.resume();
    if (fiber.pending) return outcomeOf(fiber);
    return fiber.state === 'failed' ? Promise.reject(withCallerStack(fiber.outcome)) : Promise.resolve(fiber.value);
  }

  /** Runs a task to its end before it returns, and with it whichever other tasks are in its way. */
  block<T>(task: Task<T>): T {
    const fiber = this.runToEnd(task);
    const overdue = this.blockingCalls === 0 && !running ? this.overdueWork?.() : undefined;
    if (overdue) void this.runToEnd(overdue);
    if (fiber.state === 'failed') throw withCallerStack(fiber.outcome);
    return fiber.value;
  }

  /** Calls `callback` once the running task waits. It must not throw. */
  soon(callback: () => void): void {
    this.callbacks.push(callback);
    this.drainSoon();
  }

  /** Milliseconds on a clock that never goes back. */
  now(): number {
    return host.now();
  }

  /** Calls `callback` after a delay. Only with `keepsAlive` does the process wait for that. Gives a way to cancel it. */
  startTimer(callback: () => void, milliseconds: number, keepsAlive = false): () => void {
    if (!keepsAlive) return startIdleTimer(callback, milliseconds);
    const timer = host.setTimeout(callback, milliseconds);
    return () => host.clearTimeout(timer);
  }

  /** A wait that ends after a delay, or sooner if a blocking call cannot go on otherwise. */
  sleep(milliseconds: number): Future<void> {
    const sleep = this.lastResort();
    sleep.onEnd(this.startTimer(() => sleep.resolve(), Math.max(milliseconds, 0), true));
    return sleep;
  }

  /** See {@link pace}. */
  pace(): Task<void> {
    if (this.turn) return this.turn;
    return (this.lastReading = host.now()) - this.sliceStart < SLICE_MILLISECONDS ? DONE : this.nextTurn();
  }

  /** A wait for the next turn of the event loop. All who ask before then share it. */
  nextTurn(): Future<void> {
    if (this.turn) return this.turn;
    // A turn that was forced leaves its request behind, which serves the next.
    if (!this.isTurnRequested) whenSettled(yieldToEventLoop(), this.onTurn);
    this.isTurnRequested = true;
    return (this.turn = new Future());
  }

  /** Whether a blocking call is under way. */
  get isInBlockingCall(): boolean {
    return this.blockingCalls > 0;
  }

  /** Wait for this before calling the program's code, which does not expect to run inside one of its own blocking calls. */
  outsideBlockingCalls(): Task<void> {
    return this.blockingCalls === 0 || running?.isBlocking ? DONE : this.outlastBlockingCalls();
  }

  /** A point at which a seeded scheduler may let any other task go first. */
  interleave(): Task<void> {
    return DONE;
  }

  /** For a fiber whose wait has ended. */
  makeRunnable(fiber: Fiber<unknown>): void {
    this.enqueue(fiber);
    this.drainSoon();
  }

  protected enqueue(fiber: Fiber<unknown>): void {
    if (fiber.isBlocking) this.runnable.pushFront(fiber);
    else this.runnable.push(fiber);
  }

  protected dequeue(): Fiber<unknown> | undefined {
    return this.runnable.shift();
  }

  /** One step in each microtask, so that a caller whose call has ended need not wait for all the others. */
  protected drain(): void {
    this.step();
    if (this.callbacks.length + this.runnable.length > 0) this.drainSoon();
  }

  /** Runs one callback, or one task until it waits. Tells whether there was any. */
  protected step(): boolean {
    const callback = this.callbacks.shift();
    const fiber = callback ? undefined : this.dequeue();
    callback?.();
    fiber?.resume();
    return callback !== undefined || fiber !== undefined;
  }

  protected drainSoon(): void {
    if (this.isDrainDue) return;
    this.isDrainDue = true;
    whenSettled(Promise.resolve(), this.onDrainDue);
  }

  private readonly onDrainDue = (): void => {
    this.isDrainDue = false;
    this.afterBlocking?.resolve();
    this.drain();
  };

  private readonly onTurn = (): void => {
    this.isTurnRequested = false;
    this.endTurn();
  };

  /** The next blocking call may begin between the end of the wait and the waiter's turn to run. */
  private *outlastBlockingCalls(): Task<void> {
    let isForced = false;
    const noteEnd = (): void => void (isForced = this.blockingCalls > 0);
    while (this.blockingCalls > 0 && !isForced) {
      if (!this.afterBlocking?.pending) this.afterBlocking = this.lastResort();
      this.afterBlocking.onEnd(noteEnd);
      yield* this.afterBlocking;
    }
  }

  private runToEnd<T>(task: Task<T>): Fiber<T> {
    const fiber = new Fiber(this, task[Symbol.iterator](), true);
    this.blockingCalls++;
    try {
      fiber.resume();
      while (fiber.pending) if (!this.step() && !this.forceWait()) this.breakDeadlock(fiber);
      // The workers are to have their next batch while the program goes on.
      while (this.callbacks.length > 0) this.callbacks.shift()?.();
      return fiber;
    } finally {
      this.blockingCalls--;
      if (this.afterBlocking?.pending) this.drainSoon();
    }
  }

  /** Ends one wait that only the event loop would end otherwise. Tells whether there was any. */
  private forceWait(): boolean {
    if (this.forceWorkers?.()) return true;
    if (this.turn) return (this.endTurn(), true);
    const [oldest] = this.lastResorts;
    oldest?.resolve();
    return oldest !== undefined;
  }

  private breakDeadlock(fiber: Fiber<unknown>): void {
    const reason = 'a blocking call would wait for ever, for work that needs the event loop: use the promise call';
    if (fiber.waitingFor?.withdraw?.(new BtrfsError('EDEADLK', reason))) return;
    fiber.isBlocking = false;
    throw new BtrfsError('EDEADLK', `${reason}. This one has begun, and goes on in the background`);
  }

  private endTurn(): void {
    const { turn } = this;
    this.turn = undefined;
    this.lastReading = this.sliceStart = host.now();
    turn?.resolve();
  }

  private lastResort(): Future<void> {
    const wait = new Future<void>();
    this.lastResorts.add(wait);
    wait.onEnd(() => this.lastResorts.delete(wait));
    return wait;
  }
}
