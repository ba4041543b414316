import { badOption } from '../api/arguments/options.js';
import { wholeContextOf } from '../api/context.js';
import type { FileSystem } from '../api/file-system.js';
import { copyOf } from '../base/bytes.js';
import { BtrfsError } from '../base/errors.js';
import { FIRST_KEY, type Key, LAST_KEY } from '../format/key.js';
import type { BlockPointer } from '../format/tree-block.js';
import type { Scheduler } from '../task/scheduler.js';
import { ready, type Task } from '../task/task.js';
import { Cursor } from '../tree/cursor.js';
import type { ReadaheadMode } from '../tree/readahead/cursor-readahead.js';
import { RangeReadahead } from '../tree/readahead/range-readahead.js';
import type { Tree } from '../tree/tree.js';
import { type Item, requireKey } from './items.js';
import { type Readahead, type ReadaheadOptions, startReadahead } from './readahead.js';

const MODES: readonly ReadaheadMode[] = ['none', 'backward', 'forward', 'always-forward'];

/** One block on the way from a tree's top to an item. @public */
export interface PathStep extends BlockPointer {
  /** The id of the tree that made it. */
  readonly owner: number;
  /** How many items or pointers it holds. */
  readonly count: number;
  /** The one that the path goes through. */
  readonly slot: number;
  /** The bytes that it has room for. */
  readonly freeBytes: number;
}

/** A place in a tree. Each move gives the item that it lands on, or nothing at the tree's end. Make one at a time. @public */
export interface TreeCursor {
  /** The blocks that lead to the current item, the leaf first. Empty if there is no current item. */
  readonly path: PathStep[];
  /** Goes to the first item at or after `key`; without one, to the tree's first. */
  seek(key?: Key): Promise<Item | undefined>;
  /** Goes to the last item at or before `key`; without one, to the tree's last. */
  seekBack(key?: Key): Promise<Item | undefined>;
  /** Goes one item on. */
  next(): Promise<Item | undefined>;
  /** Goes one item back. */
  previous(): Promise<Item | undefined>;
}

/** The trees of one commit. A tree is named by an `ObjectId` or a subvolume's id. @public */
export interface Trees {
  /** The commit's number. */
  readonly generation: number;
  /** A new cursor. A tree that does not exist is `ENOENT`. */
  cursor(tree: number, readahead?: ReadaheadMode): Promise<TreeCursor>;
  /** Starts to read the blocks that can hold keys of a range. It is aborted when the work of `withTrees` ends. */
  readahead(tree: number, options?: ReadaheadOptions): Readahead;
  /** The item with exactly this key. */
  search(tree: number, key: Key): Promise<Item | undefined>;
  /** The items from `first` to `last`, both included; by default all. */
  items(tree: number, first?: Key, last?: Key): AsyncIterable<Item>;
}

/**
 * Commits, and lets `work` read the trees of that commit. It may write meanwhile, which changes nothing that it sees.
 * `unmount` waits for it.
 * @public
 */
export async function withTrees<T>(fs: FileSystem, work: (trees: Trees) => Promise<T>): Promise<T> {
  const { transactions, scheduler } = wholeContextOf(fs).mount;
  if (transactions.isWritable) await scheduler.run(transactions.sync());
  const view = transactions.openView();
  const { forest } = view.state;
  let ended = false;
  const requireOpen = (): void => {
    if (ended) throw new BtrfsError('EBADF', 'the trees can be read only until the work of withTrees ends');
  };
  const findTree = async (id: number): Promise<Tree> => {
    requireOpen();
    const tree = await scheduler.run(forest.find(id));
    if (!tree) throw new BtrfsError('ENOENT', `the volume has no tree with the id ${id}`);
    return tree;
  };
  // It reads nothing itself, and is the parent of every readahead that `work` starts.
  const readaheads = new RangeReadahead(scheduler, ready(forest.root), { limit: FIRST_KEY });
  const trees: Trees = {
    generation: forest.superblock.generation,
    async cursor(id, mode = 'none') {
      if (!MODES.includes(mode)) throw badOption('readahead', `one of ${MODES.join(', ')}`, mode);
      return wrap(new Cursor(await findTree(id)).readAhead(mode), scheduler, requireOpen);
    },
    readahead(id, options) {
      requireOpen();
      return startReadahead(scheduler, readaheads, findTree, id, options);
    },
    async search(id, key) {
      const item = await (await trees.cursor(id)).seek(key);
      return item?.key.compare(key) === 0 ? item : undefined;
    },
    async *items(id, first = FIRST_KEY, last = LAST_KEY) {
      const cursor = wrap(
        new Cursor(await findTree(id)).readAhead('always-forward', requireKey(last)),
        scheduler,
        requireOpen,
      );
      for (let item = await cursor.seek(first); item && item.key.compare(last) <= 0; item = await cursor.next()) {
        yield item;
      }
    },
  };
  try {
    return await work(trees);
  } finally {
    ended = true;
    readaheads.abort();
    view.close();
  }
}

function wrap(cursor: Cursor, scheduler: Scheduler, requireOpen: () => void): TreeCursor {
  let onItem = false;
  const move = async (step: (fromItem: boolean) => Task<boolean>): Promise<Item | undefined> => {
    requireOpen();
    const fromItem = onItem;
    onItem = false;
    onItem = await scheduler.run(step(fromItem));
    return onItem ? { key: cursor.key, data: copyOf(cursor.data) } : undefined;
  };
  return {
    get path() {
      return (onItem ? cursor.blocks : []).map(({ address, generation, level, owner, count, freeBytes }) => {
        return { address, generation, level, owner, count, freeBytes, slot: cursor.slots[level] };
      });
    },
    seek: (key = FIRST_KEY) => move(() => cursor.seekAtLeast(requireKey(key))),
    seekBack: (key = LAST_KEY) => move(() => cursor.seekAtMost(requireKey(key))),
    next: () => move((fromItem) => (fromItem && !cursor.step() ? cursor.nextLeaf() : ready(fromItem))),
    previous: () => move((fromItem) => (fromItem && !cursor.stepBack() ? cursor.previousLeaf() : ready(fromItem))),
  };
}
