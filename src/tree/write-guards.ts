// The rules that tie the blocks of a tree together, asserted before the blocks reach the device.

import { Breach } from '../base/errors.js';
import { compareStoredKeys } from '../format/key.js';
import { type BlockPointer, HEADER_SIZE } from '../format/tree-block.js';
import type { TreeBlock } from './block.js';
import type { BlockCache } from './block-cache.js';

/** Checks the blocks that are about to be written against those in the cache. */
export class WriteGuards {
  constructor(private readonly cache: BlockCache) {}

  /** Each pointer must agree with its child, and no dirty child may stay behind under a written node. */
  requireSoundPointers(written: ReadonlySet<TreeBlock>): void {
    for (const node of written) {
      for (let slot = 0; node.level > 0 && slot < node.count; slot++) {
        const child = this.cache.peek(node.childAddress(slot));
        const fault = child && findPointerFault(node, slot, child, written);
        if (fault) throw new Breach(`the tree block at ${node.address} was not written, as its child ${slot} ${fault}`);
      }
    }
  }

  /** A dirty block that no top leads to holds changes that the commit would lose. */
  requireAllReached(dirty: ReadonlySet<TreeBlock>, tops: readonly BlockPointer[]): void {
    const reached = this.cache.dirtySubtrees(tops);
    for (const { address, owner } of reached.size === dirty.size ? [] : dirty) {
      if (reached.has(this.cache.peek(address) as TreeBlock)) continue;
      throw new Breach(`the changed block at ${address} of tree ${owner} is not reached from the top of any tree`);
    }
  }
}

function findPointerFault(
  node: TreeBlock,
  slot: number,
  child: TreeBlock,
  written: ReadonlySet<TreeBlock>,
): string | undefined {
  const generation = node.childGeneration(slot);
  // The cache may still have an earlier block of the same address.
  if (child.generation < generation && !child.dirty) return undefined;
  if (child.generation !== generation) return `has generation ${child.generation}, not ${generation}`;
  if (child.level !== node.level - 1) return `has level ${child.level}`;
  if (child.count === 0 || compareStoredKeys(node.view, node.entryAt(slot), child.view, HEADER_SIZE) !== 0) {
    return 'starts with another key than it gives';
  }
  return child.dirty && !written.has(child) ? 'would stay dirty below it' : undefined;
}
