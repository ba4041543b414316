import type { Range } from '../base/range-list.js';
import type { RangeSet } from '../base/range-set.js';
import { Future } from '../task/future.js';
import { Cohorts, InFlight } from '../task/locks.js';
import { DONE, type Task } from '../task/task.js';

/** The readers that began during one transaction, and, once it has committed, the space that it freed. */
export interface Hold {
  holders: number;
  freed?: RangeSet;
  /** Ends when that space is released, if anyone waits for that. */
  released?: Future<void>;
}

/**
 * Keeps freed space from reuse while a view or a read in flight may still need it. Holds describe committed states, so
 * they outlive a rollback.
 */
export class Holds {
  /** Reads of file data. They need no lock in order to finish, so a writer that lacks space may wait for them. */
  readonly reads = new Cohorts();
  /** Open views, which an unmount waits for. */
  readonly views = new InFlight();
  /** Receives space that nobody needs any longer. */
  onRelease: ((freed: RangeSet) => void) | undefined = undefined;
  /** Is told of the same space, once it can be allocated again. */
  onFreed: ((freed: RangeSet) => void) | undefined = undefined;
  private readonly queue: Hold[] = [{ holders: 0, freed: undefined }];

  /** Until `release`, nothing is reused that is in use now or was at the last commit. */
  take(): Hold {
    const hold = this.queue[this.queue.length - 1];
    hold.holders++;
    return hold;
  }

  release(hold: Hold): void {
    if (--hold.holders === 0) this.advance();
  }

  /** Takes the space that a commit has just freed. */
  retire(freed: RangeSet): void {
    this.queue[this.queue.length - 1].freed = freed;
    this.queue.push({ holders: 0, freed: undefined });
    this.advance();
  }

  /** The held space within `[start, end)`: free in the last commit, but not yet to be used. */
  within(start: number, end: number): Range[] {
    return this.queue.flatMap(({ freed }) => freed?.ranges(start, end) ?? []);
  }

  /** Ends once none of the space that commits have freed so far is held. */
  released(): Task<void> {
    const last = this.queue.at(-2);
    return last ? (last.released ??= new Future()) : DONE;
  }

  private advance(): void {
    for (let { holders, freed } = this.queue[0]; freed && holders === 0; { holders, freed } = this.queue[0]) {
      const released = this.queue.shift()?.released;
      this.onRelease?.(freed);
      this.onFreed?.(freed);
      released?.resolve();
    }
  }
}
