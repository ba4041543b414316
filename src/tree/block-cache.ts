import { TWO_32 } from '../base/bytes.js';
import type { BlockPointer } from '../format/tree-block.js';
import type { TreeBlock } from './block.js';

/** Dividing by this keeps the keys of maps by address small integers, which hash quickly, up to 8 TiB. */
export const ADDRESS_UNIT = 4096;

/** After this many blocks in a row that cannot be dropped, the cache grows instead. */
const MOST_VAIN_DRAWS = 64;

/** A leaf that was used only before this many more had arrived was passed by a scan, which seldom comes back. */
const BURST = 16;

/** How often a block may be drawn before it goes. One with many entries costs more to check, and serves more calls. */
function livesOf(block: TreeBlock): number {
  if (block.level > 0) return 16;
  return block.lastUse - block.arrival < BURST ? 1 : 1 + Math.min(block.count >> 5, 7);
}

/**
 * Tree blocks by address, up to a number of them. Victims are drawn at random, and each use renews a block's lives.
 * Dropping the oldest would miss every block of a walk that is repeated and a little larger than the cache.
 */
export class BlockCache {
  hits = 0;
  private readonly blocks = new Map<number, TreeBlock>();
  /** The same blocks, to draw from. */
  private readonly list: TreeBlock[] = [];
  private arrivals = 0;
  private random = 1;

  /** Turns an address into a whole number, also where a scratch tree's blocks are smaller than the unit. */
  private readonly keyScale: number;

  constructor(
    public capacity: number,
    nodeSize = ADDRESS_UNIT,
  ) {
    this.keyScale = 1 / Math.min(nodeSize, ADDRESS_UNIT);
  }

  get size(): number {
    return this.list.length;
  }

  get(address: number): TreeBlock | undefined {
    const block = this.blocks.get(address * this.keyScale);
    if (block) {
      block.drawn = 0;
      block.lastUse = this.arrivals;
      this.hits++;
    }
    return block;
  }

  /** Like `get`, but it does not count as a use. */
  peek(address: number): TreeBlock | undefined {
    return this.blocks.get(address * this.keyScale);
  }

  /** The dirty blocks among `tops`, and all that lie below them. A block that is not dirty has none below it. */
  dirtySubtrees(tops: Iterable<BlockPointer>): Set<TreeBlock> {
    const found = new Set<TreeBlock>();
    const visit = (address: number): void => {
      const block = this.peek(address);
      if (block?.dirty) found.add(block);
    };
    for (const { address } of tops) visit(address);
    // The set grows while it is walked.
    for (const block of found) {
      for (let slot = 0; block.level > 0 && slot < block.count; slot++) visit(block.childAddress(slot));
    }
    return found;
  }

  [Symbol.iterator](): Iterator<TreeBlock> {
    return this.list.values();
  }

  add(block: TreeBlock): void {
    this.delete(block.address);
    this.shrinkTo(this.capacity - 1);
    this.blocks.set(block.address * this.keyScale, block);
    block.cacheIndex = this.list.push(block) - 1;
    block.arrival = ++this.arrivals;
  }

  delete(address: number): void {
    const block = this.peek(address);
    if (!block) return;
    this.blocks.delete(address * this.keyScale);
    const last = this.list.pop() as TreeBlock;
    if (last !== block) this.list[(last.cacheIndex = block.cacheIndex)] = last;
  }

  /** Drops every block that is newer than the given generation. */
  dropNewerThan(generation: number): void {
    for (const block of this.blocks.values()) if (block.generation > generation) this.delete(block.address);
  }

  /** Drops every block that can be read again. The same work then draws the same victims. */
  dropClean(): void {
    for (const block of this.blocks.values()) if (!block.dirty && !block.writing) this.delete(block.address);
    this.random = 1;
  }

  /** Drops blocks until `size` are left, as far as dirty ones allow. New ones stay until used: they were read ahead. */
  shrinkTo(size: number): void {
    const { list } = this;
    for (let vain = 0; list.length > size && vain < MOST_VAIN_DRAWS;) {
      this.random = (Math.imul(this.random, 1_664_525) + 1_013_904_223) | 0;
      const block = list[Math.floor(((this.random >>> 0) / TWO_32) * list.length)];
      const grace = block.lastUse > 0 ? Math.min(BURST, this.capacity / 4) : this.capacity / 4;
      const isNew = this.arrivals - block.arrival < grace && vain < MOST_VAIN_DRAWS / 2;
      const stays = block.dirty || block.writing || isNew;
      vain = stays ? vain + 1 : 0;
      if (!stays && ++block.drawn >= livesOf(block)) this.delete(block.address);
    }
  }
}
