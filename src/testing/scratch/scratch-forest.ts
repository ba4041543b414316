import { chooseLayout } from '../../api/images/mkfs.js';
import { BtrfsError, ignore, reasonOf } from '../../base/errors.js';
import { GiB } from '../../base/size.js';
import { UUID_SIZE } from '../../base/uuid.js';
import type { BlockDevice } from '../../device/block-device.js';
import { ObjectId } from '../../format/constants.js';
import { treeRef } from '../../format/extent-item.js';
import { FIRST_KEY, type Key } from '../../format/key.js';
import { newRootItem } from '../../format/root-item.js';
import { blankSuperblock } from '../../jobs/mkfs/mkfs.js';
import { TreeDropper } from '../../procedures/drop/tree-dropper.js';
import { Holds } from '../../space/holds.js';
import { Space } from '../../space/space.js';
import { Scheduler } from '../../task/scheduler.js';
import { TaskQueue } from '../../task/task-queue.js';
import type { Task } from '../../task/task.js';
import { BlockStore } from '../../tree/block-store.js';
import { Editor } from '../../tree/editor.js';
import { Tree } from '../../tree/tree.js';
import { Member } from '../../volume/member.js';
import { Volume } from '../../volume/volume.js';

/** In groups of 1 GiB, too few for the allocator ever to unload one, and look for it in the last commit. */
const DEVICE_SIZE = 15 * GiB;
/** Only a commit frees the blocks of a dropped tree, so one is made once they may take this much. */
const MOST_GARBAGE_BYTES = 4 << 20;
const MAX_ROUNDS = 1000;
const NOWHERE = { address: 0, generation: 0, level: 0 };

function refuseRead(): never {
  throw new BtrfsError('EUCLEAN', 'a tree leads to a block that is not in use');
}

/** Every block stays in the cache for as long as it is in use, so a second copy would only double the memory. */
const SINK: BlockDevice = {
  size: DEVICE_SIZE,
  read: async () => refuseRead(),
  write: async () => {},
  flush: async () => {},
  readSync: refuseRead,
  writeSync: ignore,
  flushSync: ignore,
};

/**
 * A scratch tree, its snapshots, and the trees that record their space. It has no root tree and no superblock, since
 * it is never mounted again. That is what allows blocks too small for a root item.
 */
export class ScratchForest {
  readonly store: BlockStore;
  readonly space: Space;
  /** Those that have not been dropped, in the order of their ids. */
  readonly trees = new Set<Tree>();
  private nextId: number = ObjectId.FIRST_FREE;
  private failure: unknown = undefined;

  private constructor(nodeSize: number) {
    const uuid = new Uint8Array(UUID_SIZE);
    const sectorSize = Math.min(nodeSize, 4096);
    const layout = { ...chooseLayout({ features: { freeSpaceTree: false } }, 1), uuid, nodeSize, sectorSize };
    const item = { id: 1, totalBytes: DEVICE_SIZE, bytesUsed: 0, sectorSize, generation: 0, uuid, fsid: uuid };
    const member = new Member(SINK, item);
    const volume = new Volume(blankSuperblock(layout, [member]));
    volume.members.set(item.id, member);
    this.store = new BlockStore(volume, Infinity);
    this.store.firstOpaqueTree = this.nextId;
    this.store.fetcher.enabled = false;
    this.space = new Space(this.store, new Holds(), new TaskQueue(volume.scheduler, { name: 'block-group-caching' }));
    this.space.chunks.nextLength = (pool) => (pool === this.space.groups.system ? 0 : GiB);
    this.space.holds.onFreed = (freed) => {
      for (const { start, end } of freed.ranges())
        for (let at = start; at < end; at += nodeSize) this.store.cache.delete(at);
    };
  }

  /** A forest with one empty tree. */
  static create(nodeSize: number): ScratchForest {
    return new Scheduler(true).block(ScratchForest.plant(nodeSize));
  }

  private static *plant(nodeSize: number): Task<ScratchForest> {
    const forest = new ScratchForest(nodeSize);
    const extent = yield* forest.emptyTree(ObjectId.EXTENT_TREE);
    forest.space.trees = {
      extent,
      blockGroups: extent,
      chunk: yield* forest.emptyTree(ObjectId.CHUNK_TREE),
      device: yield* forest.emptyTree(ObjectId.DEV_TREE),
      checksum: yield* forest.emptyTree(ObjectId.CSUM_TREE),
      freeSpace: undefined,
    };
    forest.trees.add(yield* forest.emptyTree(forest.nextId++));
    return forest;
  }

  /** The trees that record space, the extent tree first. */
  get spaceTrees(): Tree[] {
    const { extent, chunk, device, checksum } = this.space.trees;
    return [extent, chunk, device, checksum];
  }

  read<T>(task: Task<T>): T {
    return this.store.volume.scheduler.block(task);
  }

  /** Runs a task that changes trees. As on a volume, a failure in the middle of one allows no other. */
  change<T>(task: Task<T>): T {
    const cause = this.failure;
    if (cause)
      throw new BtrfsError('EROFS', `the trees can no longer be changed, because ${reasonOf(cause)}`, { cause });
    try {
      const result = this.read(task);
      if (this.space.delayed.full) this.read(this.runDelayedRefs());
      return result;
    } catch (error) {
      throw (this.failure = error);
    }
  }

  *remove(tree: Tree, key: Key): Task<boolean> {
    const editor = new Editor(tree);
    if (!(yield* editor.seek(key))) return false;
    yield* editor.remove();
    return true;
  }

  /** A second holder of the top block. The ledger gives each tree a copy of its own at its next change. */
  *snapshot(source: Tree): Task<Tree> {
    const { store, space } = this;
    const { top, bytesUsed } = source.item;
    yield* store.writeSubtrees([top]);
    const id = this.nextId++;
    // Dropping takes the blocks up to the key's generation for inherited, and this tree can make some in the present one.
    const tree = new Tree(id, newRootItem(id, top, bytesUsed), store, space.ledger, space.generation - 1);
    tree.item.lastSnapshot = source.item.lastSnapshot = space.generation;
    space.delayed.queue(top.address, store.nodeSize, top.level, treeRef(id, 1), id);
    this.trees.add(tree);
    yield* this.boundGarbage();
    return tree;
  }

  *drop(tree: Tree): Task<void> {
    const { space } = this;
    // The dropper takes the top block for the tree's own.
    const top = yield* tree.top();
    if (!top.dirty) tree.setTop(yield* tree.copyBlock(top));
    const dropper = new TreeDropper(tree);
    while (!(yield* dropper.step({ space, unlocked: (waiting) => waiting }))) {
      if (space.delayed.full) yield* this.runDelayedRefs();
    }
    this.trees.delete(tree);
    space.ledger.touched.delete(tree);
    yield* this.boundGarbage();
  }

  *runDelayedRefs(): Task<void> {
    const { space } = this;
    for (let round = 0; !space.isRecorded; round++) {
      if (round === MAX_ROUNDS) throw new BtrfsError('EUCLEAN', 'the extent tree does not come to rest');
      yield* space.runRound();
    }
    space.ledger.touched.clear();
  }

  *commit(): Task<void> {
    yield* this.runDelayedRefs();
    this.space.requireRecorded();
    yield* this.store.writeAll([...this.spaceTrees, ...this.trees].map(({ item }) => item.top));
    this.space.afterCommit();
  }

  private *boundGarbage(): Task<void> {
    const { space, store } = this;
    if ((space.delayed.extentCount + space.pinnedCount) * store.nodeSize > MOST_GARBAGE_BYTES) yield* this.commit();
  }

  private *emptyTree(id: number): Task<Tree> {
    const tree = new Tree(id, newRootItem(id, NOWHERE, 0), this.store, this.space.ledger);
    tree.setTop(yield* tree.createBlock(0, FIRST_KEY));
    return tree;
  }
}
