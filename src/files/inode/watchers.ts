import { decodeText } from '../../base/text.js';
import { ObjectId } from '../../format/constants.js';
import type { Task } from '../../task/task.js';
import type { UserTransaction } from '../../transaction/user-transaction.js';
import type { FileState } from '../state.js';
import { findSubvolumeLink } from '../subvolume/list.js';
import { listInodeRefs } from './inode-refs.js';
import type { Inode } from './inode.js';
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
    readonly options: { readonly recursive: boolean; readonly maxQueue: number; readonly inTransaction: boolean },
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

  constructor(private readonly openTransaction: () => UserTransaction<FileState> | undefined) {}

  get active(): boolean {
    return this.watches.size > 0;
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

  /** A directory has gained or lost a name. */
  noteName(directory: Inode, name: Uint8Array): Task<void> {
    return this.climb(directory.subvolume.state, directory.identity, { kind: 'rename', path: decodeText(name) });
  }

  /** Tells those who watch the inode itself. */
  noteSelf(id: InodeId, kind: Notice['kind']): void {
    for (const watch of this.watching(id)) this.tell(watch, { kind, path: watch.name });
  }

  /** The contents or attributes of an inode have changed. */
  *noteChange({ subvolume: { state }, identity }: Inode): Task<void> {
    this.noteSelf(identity, 'change');
    for (const { parent, name } of yield* namesOf(state, identity)) {
      yield* this.climb(state, parent, { kind: 'change', path: name });
    }
  }

  /** Tells the watchers of a directory, and the recursive ones of each above it. */
  private *climb(state: FileState, directory: InodeId, { kind, path }: Notice): Task<void> {
    const recursive = [...this.watches].some(({ options }) => options.recursive);
    for (const seen = new Set<string>(); !seen.has(`${directory.root}/${directory.inode}`);) {
      for (const watch of this.watching(directory)) {
        if (seen.size === 0 || watch.options.recursive) this.tell(watch, { kind, path });
      }
      seen.add(`${directory.root}/${directory.inode}`);
      const [link] = recursive ? yield* namesOf(state, directory) : [];
      if (!link) return;
      [directory, path] = [link.parent, `${link.name}/${path}`];
    }
  }

  private watching({ root, inode }: InodeId): Watch[] {
    return [...this.watches].filter(({ target }) => target.inode === inode && target.root === root);
  }

  private tell(watch: Watch, notice: Notice): void {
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

function* namesOf({ forest }: FileState, { root, inode }: InodeId): Task<{ parent: InodeId; name: string }[]> {
  if (inode === ObjectId.FIRST_FREE) {
    const link = yield* findSubvolumeLink(forest, root);
    return link ? [{ parent: { root: link.parent, inode: link.directory }, name: decodeText(link.name) }] : [];
  }
  const refs = yield* listInodeRefs(yield* forest.tree(root), inode);
  return refs.map(({ parent, name }) => ({ parent: { root, inode: parent }, name: decodeText(name) }));
}
