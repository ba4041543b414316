import { BtrfsError, corrupt } from '../base/errors.js';
import type { Range } from '../base/range-list.js';
import { RangeSet } from '../base/range-set.js';
import { alignUp, MiB } from '../base/size.js';
import { ItemType, LAST_OFFSET, LAST_TYPE, ObjectId } from '../format/constants.js';
import { isExtentItem } from '../format/extent-item.js';
import { Key } from '../format/key.js';
import { copyRootItem } from '../format/root-item.js';
import type { TaskQueue } from '../task/task-queue.js';
import type { Task } from '../task/task.js';
import { scan } from '../tree/cursor.js';
import { Tree } from '../tree/tree.js';
import type { BlockGroup, Pool } from './block-group.js';
import type { ChunkAllocator } from './chunk-allocator.js';
import { GroupFreeSpace } from './free-space-tree.js';
import type { Holds } from './holds.js';

/** A new chunk is better than cutting file data into pieces smaller than this. */
const SMALLEST_WELCOME_PIECE = MiB;
/** How many groups keep their free ranges in memory across a commit. */
const LOADED_GROUPS = 16;

/**
 * Finds free space. It loads a group's free ranges from the last commit, so it reads no tree that is being changed
 * and needs no lock.
 */
export class Allocator {
  /** The free-space tree as last committed, or without one the extent tree. */
  private committed: Tree | undefined = undefined;
  private readonly loaded = new Set<BlockGroup>();

  constructor(
    private readonly chunks: ChunkAllocator,
    private readonly holds: Holds,
    private readonly caching: TaskQueue,
    private readonly sectorSize: number,
    private readonly nodeSize: number,
  ) {}

  /** Call it whenever the live trees equal the committed ones, and nothing is allocated that they do not show. */
  noteCommitted(source: Tree): void {
    this.committed = new Tree(source.id, copyRootItem(source.item), source.store);
    for (const group of this.loaded) {
      // A nearly empty group gets no more while an older one has room, so that it can drain and be given back.
      if (group === group.pool.current && group.used < group.length / 8) group.pool.current = undefined;
    }
    for (const group of this.loaded) {
      if (this.loaded.size <= LOADED_GROUPS) break;
      if (group === group.pool.current) continue;
      group.free = undefined;
      this.loaded.delete(group);
    }
  }

  /** The address for a tree block, or nothing if there is no space and no room for a chunk. */
  *allocateBlock(pool: Pool): Task<number | undefined> {
    const { nodeSize } = this;
    const range = pool.hasParity
      ? yield* this.searchSafeRows(pool, nodeSize, nodeSize, nodeSize)
      : pool.current?.take(nodeSize, nodeSize, nodeSize);
    return range?.start ?? (yield* this.searchBlock(pool));
  }

  /** Space for `length` bytes of reserved file data, or for as many as fit in one piece, but at least `least`. */
  *allocateData(pool: Pool, length: number, least = this.sectorSize): Task<Range> {
    const { sectorSize } = this;
    const safe = pool.hasParity && (yield* this.searchSafeRows(pool, least, length, sectorSize));
    if (safe) return safe;
    let mayGrow = true;
    for (let wanted = length; ;) {
      const range =
        pool.current?.take(wanted, length, sectorSize) ?? (yield* this.search(pool, wanted, length, sectorSize));
      if (range) return range;
      const largest = pool.groups.reduce((most, group) => Math.max(most, Math.min(group.largest, group.offered)), 0);
      if (mayGrow && largest < Math.min(length, SMALLEST_WELCOME_PIECE)) {
        mayGrow = false;
        if ((largest < least || this.chunks.hasAmpleRoom(pool)) && this.grow(pool)) continue;
      }
      if (wanted === least) throw new BtrfsError('ENOSPC', `no free piece of ${least} bytes is left for file data`);
      wanted = Math.max(least, alignUp(Math.min(wanted, largest) / 2, sectorSize));
    }
  }

  /** Adds a chunk to a pool, if the devices have room. */
  grow(pool: Pool, wanted = 0): boolean {
    const group = this.chunks.create(pool, wanted);
    if (group) this.loaded.add(group);
    return group !== undefined;
  }

  /** Makes sure that the group's free ranges are in memory. */
  *load(group: BlockGroup): Task<void> {
    if (group.free) return;
    if (!group.loading?.pending) group.loading = this.caching.submit(() => this.read(group));
    yield* group.loading;
  }

  private *searchBlock(pool: Pool): Task<number | undefined> {
    const { nodeSize } = this;
    do {
      const range = yield* this.search(pool, nodeSize, nodeSize, nodeSize);
      if (range) return range.start;
    } while (this.grow(pool));
    return undefined;
  }

  /** Looks for space that no write hole threatens: in one piece, or else in a large one, a new chunk, or any piece. */
  private *searchSafeRows(pool: Pool, least: number, most: number, alignment: number): Task<Range | undefined> {
    const search = (wanted: number): Task<Range | undefined> => this.takeSafeRows(pool, wanted, most, alignment);
    const welcome = Math.max(least, Math.min(most, SMALLEST_WELCOME_PIECE));
    const range = (yield* search(most)) ?? (yield* search(welcome));
    if (range) return range;
    if (this.chunks.hasAmpleRoom(pool) && this.grow(pool)) return yield* search(least);
    return (
      (yield* search(least)) ?? (this.chunks.hasSpareRoom(pool) && this.grow(pool) ? yield* search(least) : undefined)
    );
  }

  private *takeSafeRows(pool: Pool, least: number, most: number, alignment: number): Task<Range | undefined> {
    for (const group of pool.current ? [pool.current, ...pool.groups] : [...pool.groups]) {
      if (group.offered < least || (group.rows ?? group).largest < least) continue;
      if (!group.free) yield* this.load(group);
      const range = group.rows
        ? group.rows.take(least, most, alignment, this.chunks.volume.publications)
        : group.take(least, most, alignment);
      if (!range) continue;
      pool.current = group;
      return range;
    }
    return undefined;
  }

  private *search(pool: Pool, least: number, most: number, alignment: number): Task<Range | undefined> {
    for (const group of [...pool.groups]) {
      if (group.offered < least || group.largest < least) continue;
      if (!group.free) yield* this.load(group);
      const range = group.take(least, most, alignment);
      if (!range) continue;
      pool.current = group;
      return range;
    }
    return undefined;
  }

  private *read(group: BlockGroup): Task<void> {
    const tree = this.committed;
    if (!tree) throw new Error('a block group was loaded before any commit');
    const free =
      tree.id === ObjectId.EXTENT_TREE
        ? yield* this.readGaps(tree, group)
        : yield* new GroupFreeSpace(tree, group.chunk).read();
    // Handing out space that is in use would destroy data, so a tree that disagrees with the count is not trusted.
    if (free.size > group.length - group.committedUsed) {
      throw corrupt(`the block group at ${group.start} lists more free space than it has`);
    }
    for (const { start, end } of this.holds.within(group.start, group.end)) free.remove(start, end);
    group.setFree(free);
    this.loaded.add(group);
  }

  private *readGaps(extentTree: Tree, group: BlockGroup): Task<RangeSet> {
    const free = new RangeSet();
    let position = group.start;
    yield* scan(extentTree, Key.of(group.start, 0, 0), Key.of(group.end - 1, LAST_TYPE, LAST_OFFSET), (leaf, slot) => {
      const type = leaf.type(slot);
      if (!isExtentItem(type)) return;
      const start = leaf.objectId(slot);
      free.add(position, start);
      position = Math.max(position, start + (type === ItemType.EXTENT_ITEM ? leaf.offset(slot) : this.nodeSize));
    });
    free.add(position, group.end);
    return free;
  }
}
