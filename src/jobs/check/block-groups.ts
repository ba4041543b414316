import { getI64 } from '../../base/bytes.js';
import { BlockGroupField } from '../../format/block-group-item.js';
import { type Chunk, chunkFlags, ChunkType } from '../../format/chunk.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import { Incompat } from '../../format/features.js';
import type { TreeBlock } from '../../tree/block.js';
import { superblockRanges } from '../../volume/stripe-map.js';
import type { CheckContext } from './context.js';

/** Checks the block-group items against the chunks, and against the extents that lie in them. */
export class BlockGroupItems {
  private readonly recorded = new Map<Chunk, number>();

  constructor(private readonly context: CheckContext) {}

  visit(leaf: TreeBlock, slot: number): void {
    if (leaf.type(slot) !== ItemType.BLOCK_GROUP_ITEM) return;
    const start = leaf.objectId(slot);
    const chunk = this.context.store.volume.chunks.find(start);
    if (chunk?.start !== start || chunk.end !== start + leaf.offset(slot)) return this.report(start, 'has no chunk');
    const at = leaf.dataAt(slot);
    if (getI64(leaf.view, at + BlockGroupField.FLAGS) !== chunkFlags(chunk)) {
      this.report(start, 'differs from its chunk in type or profile');
    }
    this.recorded.set(chunk, getI64(leaf.view, at + BlockGroupField.USED));
  }

  /** `used` has the bytes of the extents in each chunk. */
  finish(used: ReadonlyMap<Chunk, number>): void {
    const { store, superblock, incomplete, findings, usedByData, usedByTrees } = this.context;
    if (incomplete.has(ObjectId.EXTENT_TREE) || incomplete.has(ObjectId.BLOCK_GROUP_TREE)) return;
    const mixed = (superblock.incompat & Incompat.MIXED_GROUPS) !== 0;
    let total = 0;
    for (const chunk of store.volume.chunks.all) {
      const recorded = this.recorded.get(chunk);
      const actual = used.get(chunk) ?? 0;
      total += actual;
      if (recorded === undefined) this.report(chunk.start, 'has a chunk but no item');
      else if (recorded !== actual) this.report(chunk.start, `counts ${recorded} bytes as used, but has ${actual}`);
      if (chunk.type !== ChunkType.SYSTEM && (chunk.type === ChunkType.MIXED) !== mixed) {
        this.report(chunk.start, 'does not agree with the volume on mixed groups');
      }
      for (const { start, end } of superblockRanges(chunk)) {
        if (!usedByData.overlaps(start, end) && !usedByTrees.overlaps(start, end)) continue;
        this.report(chunk.start, `has an extent over the superblock copy at address ${start}`);
      }
    }
    if (total === superblock.bytesUsed) return;
    const fault = `the superblock counts ${superblock.bytesUsed} bytes as used, but the extents take ${total}`;
    findings.report('superblock', {}, fault);
  }

  private report(address: number, fault: string): void {
    this.context.findings.report('block-group', { address }, `the block group at ${address} ${fault}`);
  }
}
