import type { Scheduler } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import type { OPERATIONS } from './operations.js';

type Operations = typeof OPERATIONS;

/** The name of one of a backend's operations. */
export type OperationName = keyof Operations;

/** What an operation takes. */
export type ArgumentsOf<Name extends OperationName> =
  Parameters<Operations[Name]> extends [unknown?, ...infer Args] ? Args : never;

/** What an operation gives. */
export type ResultOf<Name extends OperationName> = ReturnType<Operations[Name]> extends Task<infer T> ? T : never;

/**
 * Where files are. The promise, callback and blocking calls, handles, streams and watchers stand on this alone, so the
 * files may as well be in another thread.
 *
 * Open files, directories and watches are numbers, and none of the caller's functions or streams is passed. Arguments
 * and results survive a structured clone, but for these:
 * - a path may be a `URL`, and an object of options may have a `signal` (or `onProgress`, for `subvolumes.sync`);
 * - `read` fills the array that it is given;
 * - a result may be or hold a `Stats`, `BigIntStats`, `Dirent` or `Buffer`, and a failure is a `BtrfsError`.
 */
export interface Backend {
  /** Drives the operations. It is `synchronous` if they can block. */
  readonly scheduler: Scheduler;
  /** Whether its files are those of a view, which takes no handle that another backend has opened. */
  readonly isView?: boolean;
  /** One operation. It refuses a wrong argument before its first wait, which lets a callback call throw that. */
  perform<Name extends OperationName>(name: Name, args: ArgumentsOf<Name>): Task<ResultOf<Name>>;
  /** Whether a descriptor still takes calls. */
  isOpen(fd: number): boolean;
  /**
   * Makes a close of the file wait until the result is called. `onClose` hears that one waits; a `hurried` one must not
   * be kept waiting for the caller's own code.
   */
  keepOpen(fd: number, onClose: (hurried: boolean) => void): () => void;
  /** Says whether a watch keeps the process alive. It need not, where only this thread can change the files. */
  setPersistent?(watch: number, persistent: boolean): void;
}
