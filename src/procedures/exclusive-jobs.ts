import { BtrfsError } from '../base/errors.js';
import { InFlight } from '../task/locks.js';
import type { Task } from '../task/task.js';

/** Lets one job of a kind run at a time, such as those that move chunks or change the set of devices. */
export class ExclusiveJobs {
  /** The words for the job that is running, such as `'a balance'`. */
  running?: string;
  private readonly inFlight = new InFlight();

  /** Ends with the job that is running. Another may have begun by the time the caller goes on. */
  awaitEnd(): Task<void> {
    return this.inFlight.awaitIdle();
  }

  *run<R>(name: string, work: () => Task<R>): Task<R> {
    if (this.running !== undefined)
      throw new BtrfsError('EBUSY', `${name} cannot start while ${this.running} is running`);
    this.running = name;
    this.inFlight.enter();
    try {
      return yield* work();
    } finally {
      this.running = undefined;
      this.inFlight.leave();
    }
  }
}
