import { BtrfsError } from '../base/errors.js';
import type { Task } from '../task/task.js';

/** Lets one job of a kind run at a time, such as those that move chunks or change the set of devices. */
export class ExclusiveJobs {
  /** The words for the job that is running, such as `'a balance'`. */
  running?: string;

  *run<R>(name: string, work: () => Task<R>): Task<R> {
    if (this.running !== undefined)
      throw new BtrfsError('EBUSY', `${name} cannot start while ${this.running} is running`);
    this.running = name;
    try {
      return yield* work();
    } finally {
      this.running = undefined;
    }
  }
}
