import type { UserTransaction } from '../../transaction/user-transaction.js';
import type { Scope } from './caller.js';
import type { InodeId } from './open-files.js';

/** A name was made, moved or removed, or the contents or attributes of a file changed. */
export interface Notice {
  readonly kind: 'rename' | 'change';
  /** From the watched directory; for the watched file itself, the name that it was watched by. */
  readonly path: string;
}

/** The notices for one watcher. It follows an inode, wherever that is moved. */
export class Watch {
  ended = false;
  overflowed = false;
  /** The notices of an open transaction, which this watcher is outside of. */
  withheld: Notice[] | undefined = undefined;
  /** Called when there is something new to see. */
  wake: (() => void) | undefined = undefined;
  private queue: Notice[] = [];

  constructor(
    readonly target: InodeId,
    readonly name: string,
    readonly options: {
      readonly recursive: boolean;
      readonly maxQueue: number;
      readonly inTransaction: boolean;
      /** That of the view which it was started in. It learns nothing of what happens outside. */
      readonly scope?: Scope;
    },
  ) {}

  /** Like inotify, it counts a notice that repeats the last unread one as the same. */
  add(notice: Notice, list = this.queue): void {
    const last = list.at(-1);
    if (last?.kind === notice.kind && last.path === notice.path) return;
    if (list.length < this.options.maxQueue) list.push(notice);
    else this.overflowed = true;
    this.wake?.();
  }

  takeAll(): Notice[] {
    const { queue } = this;
    this.queue = [];
    return queue;
  }
}

/** Tells watchers of changes, which writers report as they make them. While nobody watches, that costs one test. */
export class Watchers {
  private readonly watches = new Set<Watch>();

  constructor(private readonly openTransaction: () => Pick<UserTransaction<unknown>, 'afterEnd'> | undefined) {}

  get active(): boolean {
    return this.watches.size > 0;
  }

  get anyRecursive(): boolean {
    return [...this.watches].some(({ options }) => options.recursive);
  }

  start(watch: Watch): void {
    this.watches.add(watch);
    if (watch.options.inTransaction) this.openTransaction()?.afterEnd.push(() => this.end(watch));
  }

  end(watch: Watch): void {
    this.watches.delete(watch);
    watch.ended = true;
    watch.wake?.();
  }

  endAll(): void {
    for (const watch of this.watches) this.end(watch);
  }

  /** The watches on an inode. */
  watching({ root, inode }: InodeId): Watch[] {
    return [...this.watches].filter(({ target }) => target.inode === inode && target.root === root);
  }

  /** Hands a notice over, or keeps it for the commit of a transaction that the watcher is outside of. */
  tell(watch: Watch, notice: Notice): void {
    const transaction = this.openTransaction();
    if (!transaction || watch.options.inTransaction) return watch.add(notice);
    if (!watch.withheld) {
      const withheld: Notice[] = (watch.withheld = []);
      transaction.afterEnd.push((committed) => {
        watch.withheld = undefined;
        if (committed) for (const earlier of withheld) watch.add(earlier);
      });
    }
    watch.add(notice, watch.withheld);
  }
}
