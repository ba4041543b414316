import { onBeforeExit } from '#platform';
import { type Scheduler, unmetered } from '../task/scheduler.js';
import { orElse, type Task } from '../task/task.js';
import type { BackgroundFailures } from './background-failures.js';

/** Commits changes that nobody asks to commit: after the commit interval, or as the process runs out of work. */
export class AutoCommit {
  private deadline = Infinity;
  private cancel: (() => void) | undefined = undefined;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly failures: BackgroundFailures,
    private readonly commit: () => Task<void>,
  ) {}

  /** Whether it has been started since the last commit. */
  get isStarted(): boolean {
    return this.cancel !== undefined;
  }

  /** With 0 `seconds`, it commits only at the end of the process. */
  start(seconds: number): void {
    const { scheduler } = this;
    const onTimer = (): void => void scheduler.spawn(this.timedCommit());
    const cancelTimer = seconds > 0 ? scheduler.startTimer(onTimer, seconds * 1000) : undefined;
    const cancelExit = onBeforeExit(() => void scheduler.spawn(this.failures.watchLastCommit(this.commitOnce())));
    this.deadline = seconds > 0 ? scheduler.now() + seconds * 1000 : Infinity;
    this.cancel = () => {
      this.deadline = Infinity;
      cancelTimer?.();
      cancelExit();
    };
  }

  stop(): void {
    this.cancel?.();
    this.cancel = undefined;
  }

  /** The commit whose timer would have fired, had the event loop turned. */
  overdue(): Task<void> | undefined {
    return this.deadline < Infinity && this.scheduler.now() >= this.deadline ? this.timedCommit() : undefined;
  }

  private timedCommit(): Task<void> {
    return orElse(unmetered(this.commitOnce()), (error) => this.failures.report('a timed commit', error));
  }

  private *commitOnce(): Task<void> {
    this.cancel?.();
    const { cancel } = this;
    try {
      yield* this.commit();
    } finally {
      // There may have been nothing left to commit, and then nothing else has stopped it.
      if (this.cancel === cancel) this.stop();
    }
  }
}
