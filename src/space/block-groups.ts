import { getU64 } from '../base/bytes.js';
import { Breach, corrupt } from '../base/errors.js';
import { RangeList } from '../base/range-list.js';
import { RangeSet } from '../base/range-set.js';
import { BlockGroupField, blockGroupKey, encodeBlockGroupItem } from '../format/block-group-item.js';
import { type Chunk, chunkFlags, ChunkType, PROFILES } from '../format/chunk.js';
import { Incompat } from '../format/features.js';
import type { Task } from '../task/task.js';
import { Cursor } from '../tree/cursor.js';
import { Editor } from '../tree/editor.js';
import { readKeysAhead } from '../tree/readahead/range-readahead.js';
import type { Tree } from '../tree/tree.js';
import { bootAreaRanges, superblockRanges } from '../volume/stripe-map.js';
import type { Volume } from '../volume/volume.js';
import { BlockGroup, Pool } from './block-group.js';

/** The used bytes of each chunk, from the block-group items in `tree`. */
export function* readUsedBytes(tree: Tree, chunks: readonly Chunk[]): Task<number[]> {
  const cursor = new Cursor(tree);
  const used: number[] = [];
  // In the extent tree, each item may lie in a leaf of its own.
  const batch = Math.ceil(tree.store.fetcher.budget / tree.store.nodeSize);
  for (const chunk of chunks) {
    const done = used.length;
    if (done % batch === 0 && tree.store.fetcher.worthwhile)
      readKeysAhead(tree, chunks.slice(done, done + batch).map(blockGroupKey));
    if (!(yield* cursor.seek(blockGroupKey(chunk)))) throw corrupt(`the chunk at ${chunk.start} has no block group`);
    const { view } = cursor.leaf;
    const bytes = getU64(view, cursor.dataAt + BlockGroupField.USED);
    if (bytes > chunk.end - chunk.start || getU64(view, cursor.dataAt + BlockGroupField.FLAGS) !== chunkFlags(chunk)) {
      throw corrupt(`the block group at ${chunk.start} does not match its chunk`);
    }
    used.push(bytes);
  }
  return used;
}

/** Every block group of a volume, by address and by type. With mixed groups, `data` and `metadata` are one pool. */
export class BlockGroups {
  readonly data: Pool;
  readonly metadata: Pool;
  readonly system = new Pool(ChunkType.SYSTEM, PROFILES[0]);
  /** The bytes that have extent items. */
  used = 0;
  /** The groups whose items are out of date. */
  readonly changed = new Set<BlockGroup>();
  private readonly list = new RangeList<BlockGroup>();

  constructor(private readonly volume: Volume) {
    const mixed = volume.superblock.incompat & Incompat.MIXED_GROUPS;
    this.data = new Pool(mixed ? ChunkType.MIXED : ChunkType.DATA, PROFILES[0]);
    this.metadata = mixed ? this.data : new Pool(ChunkType.METADATA, PROFILES[0]);
  }

  get pools(): Pool[] {
    return [...new Set([this.data, this.metadata, this.system])];
  }

  /** The groups that overlap `[start, end)`, in order. */
  within(start?: number, end?: number): BlockGroup[] {
    return this.list.overlapping(start, end);
  }

  /** The group that holds the whole of an extent. */
  holding(start: number, end: number): BlockGroup {
    const group = this.list.at(start);
    if (!group || end > group.end) throw corrupt(`no block group holds the extent at ${start}`);
    return group;
  }

  /** Adds the group of a chunk. The newest chunk of a type gives the profile of those to come. */
  add(chunk: Chunk, used: number): BlockGroup {
    const pool = this.pools.find(({ type }) => type === chunk.type);
    if (!pool) throw corrupt(`the chunk at ${chunk.start} does not agree with the volume on mixed groups`);
    const excluded = new RangeSet();
    for (const { start, end } of [...superblockRanges(chunk), ...bootAreaRanges(chunk)]) excluded.add(start, end);
    const group = new BlockGroup(chunk, pool, used, excluded);
    group.setAvailable(Math.max(0, group.length - used - excluded.size));
    pool.groups.push(group);
    pool.profile = chunk.profile;
    if (group.rows) pool.hasParity = true;
    if (chunk.stripes.some(({ deviceId }) => this.volume.member(deviceId).seed)) group.setReadOnly(true);
    this.list.insert(group);
    this.used += used;
    return group;
  }

  remove(group: BlockGroup): void {
    const { pool } = group;
    group.setAvailable(0);
    pool.groups.splice(pool.groups.indexOf(group), 1);
    if (pool.current === group) pool.current = undefined;
    this.list.delete(group);
    this.changed.delete(group);
  }

  /** Notes that an extent item was inserted or deleted. */
  account(start: number, length: number, inserted: boolean): void {
    const group = this.holding(start, start + length);
    this.requireTaken(start, start + length);
    group.account(start, start + length, inserted);
    if (group.used < 0 || group.used > group.length)
      throw corrupt(`the block group at ${group.start} miscounts its use`);
    this.used += inserted ? length : -length;
    this.changed.add(group);
  }

  /** Asserts that the allocator offers no part of a range that is in use or pinned. */
  requireTaken(start: number, end: number): void {
    for (let group = this.list.at(start); group; group = group.end < end ? this.list.at(group.end) : undefined) {
      if (group.free?.overlaps(start, end)) throw new Breach(`the space at ${start} is both in use and free`);
    }
  }

  /** Makes freed ranges available again. */
  giveBack(freed: RangeSet): void {
    for (const { start, end } of freed.ranges()) {
      for (const group of this.within(start, end))
        group.giveBack(Math.max(start, group.start), Math.min(end, group.end));
    }
  }
}

/** Inserts or updates the item of a block group. */
export function saveBlockGroupItem(tree: Tree, group: BlockGroup): Task<void> {
  return new Editor(tree).put(blockGroupKey(group.chunk), encodeBlockGroupItem(group.chunk, group.used));
}
