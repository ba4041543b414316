import { BtrfsError } from '../base/errors.js';

/** Lets one job of a kind run at a time, such as those that move chunks or change the set of devices. */
export class ExclusiveJobs {
  /** The words for the job that is running, such as `'a balance'`. */
  running?: string;

  async run<R>(name: string, work: () => Promise<R>): Promise<R> {
    if (this.running !== undefined)
      throw new BtrfsError('EBUSY', `${name} cannot start while ${this.running} is running`);
    this.running = name;
    try {
      return await work();
    } finally {
      this.running = undefined;
    }
  }
}
