import { emitWarning, failProcess, onBeforeExit, onExit } from '#platform';
import { AbortError, BtrfsError, hasCode, reasonOf } from '../base/errors.js';
import type { Scheduler } from '../task/scheduler.js';
import type { Task } from '../task/task.js';

/** Turns a writer away from a read-only mount, which may be writable again by the time that this is reported. */
export class ReadOnlyMountError extends BtrfsError {
  constructor() {
    super('EROFS', 'the volume is mounted read-only');
  }
}

/** What decides whether a failure is news, and who hears of it. */
interface Owner {
  readonly scheduler: Scheduler;
  readonly openTransaction: unknown;
  readonly isWritable: boolean;
  readonly abortCause: unknown;
  readonly isClosed: boolean;
  settings(): { readonly onError?: (error: BtrfsError) => void };
}

/** Reports the failures that no call waits for: to `onError`, or else as a warning of the process. */
export class BackgroundFailures {
  /** Adds to the warnings of the mount. */
  onWarning: ((warning: string) => void) | undefined = undefined;
  /** A failure can repeat without end, so there is one warning for each kind. */
  private readonly warned = new Set<string>();
  private cancelExit: (() => void) | undefined = undefined;

  constructor(private readonly owner: Owner) {}

  /** Reports that `work`, such as `'a timed commit'`, has failed, unless it was only cancelled or came too late. */
  report(work: string, cause: unknown): void {
    if (!this.isNews(cause)) return;
    const error = this.describe(work, cause);
    const kind = `${work} ${error.code}`;
    const isFirst = !this.warned.has(kind);
    this.warned.add(kind);
    if (isFirst) this.onWarning?.(error.reason);
    const hasAborted = cause === this.owner.abortCause;
    // The running task may hold a lock, which a blocking call in `onError` could not get from it.
    this.owner.scheduler.soon(() => {
      if (this.tellOnError(error)) return;
      if (isFirst || hasAborted) emitWarning(error);
      // If the program never unmounts, nothing else says that it has lost changes.
      if (hasAborted && !this.owner.isClosed) this.cancelExit ??= onBeforeExit(failProcess);
    });
  }

  /** Watches the commit of a program that ends without `unmount`. If that fails or never ends, the process fails. */
  *watchLastCommit(commit: Task<void>): Task<void> {
    const work = 'the last commit of a program that ended without unmount';
    const stopWatching = onExit(() => {
      failProcess();
      emitWarning(this.describe(work, new BtrfsError('ETIMEDOUT', 'the process ended before the device answered')));
    });
    try {
      yield* commit;
    } catch (cause) {
      if (!this.isNews(cause)) return;
      const error = this.describe(work, cause);
      failProcess();
      emitWarning(error);
      this.onWarning?.(error.reason);
      this.tellOnError(error);
    } finally {
      stopWatching();
    }
  }

  /** An unmount tells its caller of any loss. */
  noteUnmounted(): void {
    this.cancelExit?.();
  }

  private isNews(cause: unknown): boolean {
    const { isWritable, abortCause, isClosed, openTransaction } = this.owner;
    if (cause === abortCause) return true;
    return !(
      cause instanceof AbortError ||
      cause instanceof ReadOnlyMountError ||
      (!isWritable && hasCode(cause, 'EROFS')) ||
      (isClosed && hasCode(cause, 'EBADF')) ||
      // Overdue work that a user transaction has got ahead of.
      (openTransaction !== undefined && hasCode(cause, 'EBUSY'))
    );
  }

  private describe(work: string, cause: unknown): BtrfsError {
    const result = cause === this.owner.abortCause ? ', so the volume is read-only and back at its last commit' : '';
    const code = cause instanceof BtrfsError ? cause.code : 'EIO';
    return new BtrfsError(code, `${work} failed${result}: ${reasonOf(cause)}`, { cause });
  }

  /** Tells whether `onError` took it. */
  private tellOnError(error: BtrfsError): boolean {
    const { onError } = this.owner.settings();
    const warnOfFault = (fault: unknown): void => emitWarning(this.describe('onError', fault));
    try {
      Promise.resolve(onError?.(error)).catch(warnOfFault);
      return onError !== undefined;
    } catch (fault) {
      warnOfFault(fault);
      return false;
    }
  }
}
