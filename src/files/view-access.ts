import { BtrfsError } from '../base/errors.js';
import type { Scheduler } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import type { WaitOptions } from '../transaction/access.js';
import type { Scope } from './memory/caller.js';
import type { FileAccess, FileState, Writer } from './state.js';

function refuseChange(): never {
  throw new BtrfsError('EROFS', 'the view is read-only');
}

/** The way to the files of a view. Whatever goes through it gets a state that is confined to the view. */
export class ViewAccess implements FileAccess {
  readonly scheduler: Scheduler;

  constructor(
    /** That of the mount or of a user transaction, and never another view's. */
    readonly whole: FileAccess,
    readonly scope: Scope,
  ) {
    this.scheduler = whole.scheduler;
  }

  read<R>(work: (state: FileState) => Task<R>, signal?: AbortSignal): Task<R> {
    return this.whole.read((state) => work(state.within(this.scope)), signal);
  }

  write<R>(work: (writer: Writer) => Task<R>, wait?: WaitOptions): Task<R> {
    // As a read, it waits for no writer, and a volume or transaction that has ended says so first.
    if (this.scope.caller.readOnly) return this.whole.read(refuseChange, wait?.signal);
    return this.whole.write((writer) => {
      writer.state = writer.state.within(this.scope);
      return work(writer);
    }, wait);
  }
}
