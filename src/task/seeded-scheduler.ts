import { yieldToEventLoop } from '#platform';
import { SeededRandom } from '../base/random.js';
import { Future } from './future.js';
import { type Fiber, Scheduler } from './scheduler.js';
import { DONE, type Task } from './task.js';

/** How far the simulated clock moves with each step of a task, and with each turn in which no task can run. */
const STEP_MILLISECONDS = 0.05;
const IDLE_MILLISECONDS = 1;

interface Timer {
  readonly due: number;
  readonly callback: () => void;
}

/**
 * Picks at random among the tasks that may run, and so among the device requests that may start or finish. Its clock
 * is simulated. So a seed gives the same order on every run, as long as the devices and the callers use no real timer,
 * thread or I/O.
 */
export class SeededScheduler extends Scheduler {
  private readonly random: SeededRandom;
  private readonly candidates: Fiber<unknown>[] = [];
  private readonly timers = new Set<Timer>();
  /** Each seed has its own temper: some let a task run on, and some switch at every chance. */
  private readonly switchChance: number;
  private time = 0;
  private isTicking = false;

  constructor(seed: number, synchronous = false) {
    super(synchronous);
    this.random = new SeededRandom(seed);
    this.switchChance = [0.02, 0.2, 0.7][this.random.below(3)];
  }

  override get isSeeded(): boolean {
    return true;
  }

  override now(): number {
    return this.time;
  }

  override startTimer(callback: () => void, milliseconds: number): () => void {
    const timer = { due: this.time + milliseconds, callback };
    this.timers.add(timer);
    this.keepTicking();
    return () => void this.timers.delete(timer);
  }

  override pace(): Task<void> {
    if (!this.random.chance(this.switchChance / 4)) return DONE;
    return this.random.chance(0.2) ? this.nextTurn() : this.requeue();
  }

  override interleave(): Task<void> {
    if (!this.random.chance(this.switchChance)) return DONE;
    return this.random.chance(0.05) ? this.nextTurn() : this.requeue();
  }

  protected override enqueue(fiber: Fiber<unknown>): void {
    this.candidates.push(fiber);
  }

  protected override dequeue(): Fiber<unknown> | undefined {
    const { candidates } = this;
    if (candidates.length === 0) return undefined;
    this.time += STEP_MILLISECONDS;
    const index = this.random.below(candidates.length);
    const fiber = candidates[index];
    candidates[index] = candidates[candidates.length - 1];
    candidates.pop();
    return fiber;
  }

  /** Now and then it stops early, so that callers whose promises have settled can make their next calls. */
  protected override drain(): void {
    while (this.step()) if (this.random.chance(0.3)) return this.drainSoon();
  }

  /** A wait that is over already, so the task joins those that may run. */
  private *requeue(): Task<void> {
    const over = new Future<void>();
    over.resolve();
    yield over;
  }

  private keepTicking(): void {
    if (this.isTicking || this.timers.size === 0) return;
    this.isTicking = true;
    void yieldToEventLoop().then(() => {
      this.isTicking = false;
      this.time += IDLE_MILLISECONDS;
      for (const timer of [...this.timers]) if (timer.due <= this.time && this.timers.delete(timer)) timer.callback();
      this.keepTicking();
    });
  }
}
