import type { TreeBlock } from './block.js';

/** Dividing by this keeps the keys of maps by address small integers, which hash quickly, up to 8 TiB. */
export const ADDRESS_UNIT = 4096;

/** Tree blocks by address, up to a number of them. Blocks that have not been used lately go first. */
export class BlockCache {
  hits = 0;
  private readonly blocks = new Map<number, TreeBlock>();
  /** Above `capacity` while blocks that cannot be dropped fill the cache, so that no insertion scans in vain. */
  private nextSweep = 0;

  constructor(public capacity: number) {}

  get size(): number {
    return this.blocks.size;
  }

  get(address: number): TreeBlock | undefined {
    const block = this.blocks.get(address / ADDRESS_UNIT);
    if (block) {
      block.recent = true;
      this.hits++;
    }
    return block;
  }

  /** Like `get`, but it does not count as a use. */
  peek(address: number): TreeBlock | undefined {
    return this.blocks.get(address / ADDRESS_UNIT);
  }

  add(block: TreeBlock): void {
    if (this.blocks.size >= Math.max(this.capacity, this.nextSweep)) this.sweep();
    this.blocks.set(block.address / ADDRESS_UNIT, block);
  }

  delete(address: number): void {
    this.blocks.delete(address / ADDRESS_UNIT);
  }

  /** Drops every block that is newer than the given generation. */
  dropNewerThan(generation: number): void {
    for (const [key, block] of this.blocks) if (block.generation > generation) this.blocks.delete(key);
  }

  /** Goes down to seven eighths of the capacity, as far as dirty blocks allow. A used block gets a second chance. */
  sweep(): void {
    const slack = Math.ceil(this.capacity / 8);
    let visits = 2 * this.blocks.size;
    for (const [key, block] of this.blocks) {
      if (this.blocks.size <= this.capacity - slack || visits-- === 0) break;
      this.blocks.delete(key);
      if (block.recent || block.dirty || block.writing) this.blocks.set(key, block);
      block.recent = false;
    }
    this.nextSweep = this.blocks.size < this.capacity ? 0 : this.blocks.size + Math.ceil(this.blocks.size / 8);
  }
}
