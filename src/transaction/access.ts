import type { Scheduler } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import type { CommitParticipant, Handle } from './handle.js';

/** How a call waits for its turn. */
export interface WaitOptions {
  /** Ends the wait with an `AbortError`. The work then never runs. */
  readonly signal?: AbortSignal;
  /** For background work and a job's later steps, which wait for a user transaction however long that takes. */
  readonly patient?: boolean;
}

/** The way to the trees: of the mount as a whole, or of a user transaction. `work` must not run a caller's code. */
export interface Access<T extends CommitParticipant<T>> {
  /** Drives the tasks of the mount. */
  readonly scheduler: Scheduler;
  /** Runs beside other readers, and sees no half of a change. */
  read<R>(work: (state: T) => Task<R>, signal?: AbortSignal): Task<R>;
  /** Runs alone among writers. */
  write<R>(work: (handle: Handle<T>) => Task<R>, wait?: WaitOptions): Task<R>;
}
