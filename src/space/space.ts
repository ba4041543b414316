import { Breach, corrupt } from '../base/errors.js';
import { RangeSet } from '../base/range-set.js';
import type { TaskQueue } from '../task/task-queue.js';
import type { Task } from '../task/task.js';
import type { BlockStore } from '../tree/block-store.js';
import { Editor } from '../tree/editor.js';
import { bootAreaRanges } from '../volume/stripe-map.js';
import { Allocator } from './allocator.js';
import type { BlockGroup } from './block-group.js';
import { BlockGroups, readUsedBytes, saveBlockGroupItem } from './block-groups.js';
import { deleteChecksums } from './checksum-tree.js';
import { ChunkAllocator } from './chunk-allocator.js';
import { DATA_LEVEL, DelayedRefs, type RefHead } from './delayed-refs.js';
import { ExtentEditor } from './extent-editor.js';
import { GroupFreeSpace } from './free-space-tree.js';
import type { Holds } from './holds.js';
import { Ledger } from './ledger.js';
import { RefReadahead } from './ref-readahead.js';
import type { SpaceTrees } from './space-trees.js';

/** All that a writable mount knows of its space beyond the last commit. A rollback drops it whole. */
export class Space {
  /** The running transaction. */
  generation: number;
  /** Set by the owner as soon as the trees exist, which themselves need `ledger`. */
  trees!: SpaceTrees;
  readonly ledger = new Ledger(this);
  readonly delayed = new DelayedRefs();
  readonly groups: BlockGroups;
  readonly chunks: ChunkAllocator;
  readonly allocator: Allocator;
  /** How many extents were pinned in this transaction. Only a commit frees the memory that they take. */
  pinnedCount = 0;
  /** Freed in this transaction, and not to be reused before it commits. */
  private pinned = new RangeSet();
  /** Pinned too, but also allocated in this transaction, so no commit knows them. */
  private uncommittedBlocks = new RangeSet();
  private uncommittedData = new RangeSet();

  constructor(
    readonly store: BlockStore,
    readonly holds: Holds,
    caching: TaskQueue,
  ) {
    const { volume } = store;
    this.generation = volume.superblock.generation + 1;
    this.groups = new BlockGroups(volume);
    this.chunks = new ChunkAllocator(volume, this.groups);
    this.allocator = new Allocator(this.chunks, holds, caching, volume.superblock.sectorSize, store.nodeSize);
  }

  get pinnedBytes(): number {
    return this.pinned.size + this.uncommittedBlocks.size + this.uncommittedData.size;
  }

  /** Whether the trees that record space are up to date. */
  get isRecorded(): boolean {
    return this.delayed.empty && this.chunks.unsavedCount === 0 && this.groups.changed.size === 0;
  }

  /** Reads the block groups of the last commit. */
  *load(): Task<void> {
    const chunks = this.store.volume.chunks.all;
    const used = yield* readUsedBytes(this.trees.blockGroups, chunks);
    chunks.forEach((chunk, index) => {
      const group = this.groups.add(chunk, used[index]);
      for (const { start, end } of this.holds.within(chunk.start, chunk.end)) {
        group.setAvailable(group.available - (end - start));
      }
    });
    for (const pool of this.groups.pools) pool.keepSafestProfile();
    this.noteCommitted();
    // An extent in the boot area counts both as used and as excluded, so only the free ranges tell what is available.
    for (const group of this.groups.within()) {
      if (bootAreaRanges(group.chunk).length > 0) yield* this.allocator.load(group);
    }
  }

  /** Asserts what a commit relies on: the trees record all use of space, and the allocator offers none that is used. */
  requireRecorded(): void {
    if (!this.isRecorded || this.ledger.touched.size > 0)
      throw new Breach('a commit would leave references unrecorded');
    for (const { start, length, used, available, free } of this.groups.within()) {
      if (!free || (free.size === available && used + available <= length)) continue;
      throw new Breach(`the block group at ${start} offers space twice, or space that is in use`);
    }
    for (const { start, end } of this.pinned.ranges()) this.groups.requireTaken(start, end);
  }

  /** Begins the next transaction, once the superblock of this one is durable. */
  afterCommit(): void {
    this.generation++;
    this.chunks.changed = false;
    for (const group of this.groups.within()) group.committedUsed = group.used;
    this.noteCommitted();
    const freed = this.pinned;
    for (const { start, end } of [...this.uncommittedBlocks.ranges(), ...this.uncommittedData.ranges()])
      freed.add(start, end);
    this.pinned = new RangeSet();
    this.uncommittedBlocks = new RangeSet();
    this.uncommittedData = new RangeSet();
    this.pinnedCount = 0;
    this.holds.retire(freed);
  }

  /** Keeps an allocated range from reuse until the transaction has committed. */
  pin(start: number, end: number): void {
    this.pinned.add(start, end);
  }

  /** Frees the tree blocks that no commit knows. It is the last resort, as a lost write could then go unnoticed. */
  recycleBlocks(): boolean {
    const freed = this.uncommittedBlocks;
    this.uncommittedBlocks = new RangeSet();
    this.groups.giveBack(freed);
    return freed.size > 0;
  }

  /** Frees the data that no commit knows. No read may be in flight, and no fsync log may exist. */
  recycleData(): void {
    if (this.store.volume.superblock.logRoot)
      throw new Breach('data that the fsync log may need was about to be freed');
    this.groups.giveBack(this.uncommittedData);
    this.uncommittedData = new RangeSet();
  }

  /**
   * One round of bringing the trees up to date: the refs that wait now, in address order, then chunks and block groups.
   * That changes trees, and so queues more. `between` is called after each extent, when no editor is at work.
   */
  *runRound(between?: () => Task<void>): Task<void> {
    const { trees, groups } = this;
    const extents = new ExtentEditor(trees.extent);
    const checksums = new Editor(trees.checksum);
    const heads = this.delayed.inOrder();
    const ahead = new RefReadahead(trees, heads);
    for (let index = 0; index < heads.length; index++) {
      const head = heads[index];
      ahead.reach(index);
      if (!this.delayed.take(head)) continue;
      yield* this.runHead(head, extents, checksums);
      if (between) yield* between();
    }
    yield* this.chunks.save(trees);
    for (const group of [...groups.changed]) {
      const { becameUsed, becameFree } = group;
      groups.changed.delete(group);
      group.becameUsed = new RangeSet();
      group.becameFree = new RangeSet();
      yield* saveBlockGroupItem(trees.blockGroups, group);
      if (!trees.freeSpace) continue;
      yield* new GroupFreeSpace(trees.freeSpace, group.chunk).update(becameUsed.ranges(), becameFree.ranges());
    }
  }

  /** Returns the device space of block groups that hold nothing, unless `keeps` says otherwise. */
  *removeVacantGroups(keeps: (group: BlockGroup) => boolean): Task<void> {
    yield* this.chunks.save(this.trees);
    for (const group of this.groups.within()) {
      const { pool } = group;
      // The last group of a type stays, since it is the only record of that type's profile.
      if (!group.vacant || pool.groups.length === 1 || keeps(group)) continue;
      yield* this.chunks.remove(this.trees, group);
    }
  }

  private noteCommitted(): void {
    this.allocator.noteCommitted(this.trees.freeSpace ?? this.trees.extent);
    this.holds.onRelease = (freed) => this.groups.giveBack(freed);
  }

  private *runHead(head: RefHead, extents: ExtentEditor, checksums: Editor): Task<void> {
    const { address, length, refs } = head;
    // Adds go first, or the count could touch 0 on the way and free an extent that is in use.
    if (refs.length > 1) refs.sort((first, second) => second.count - first.count);
    let next = 0;
    let freedGeneration = head.created && refs.length === 0 ? this.generation : undefined;
    if (head.created && refs.length > 0) {
      if (refs[0].count < 0) throw corrupt(`the new extent at ${address} lost a reference that it never had`);
      yield* extents.create(head, refs[next++], this.generation);
      this.groups.account(address, length, true);
    }
    const together = refs.length > next + 1 && (yield* extents.changeInline(head, refs.slice(next)));
    if (together !== false) freedGeneration = together;
    else for (; next < refs.length; next++) freedGeneration = yield* extents.change(head, refs[next]);
    if (freedGeneration === undefined) return head.fullBackref ? yield* extents.setFullBackref(head) : undefined;

    if (refs.length > 0) this.groups.account(address, length, false);
    const fleeting = head.level === DATA_LEVEL ? this.uncommittedData : this.uncommittedBlocks;
    (freedGeneration === this.generation ? fleeting : this.pinned).add(address, address + length);
    this.pinnedCount++;
    if (head.level === DATA_LEVEL) yield* deleteChecksums(checksums, address, address + length);
  }
}
