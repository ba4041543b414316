import { bytesMatch } from '../base/bytes.js';
import { MAX_LEVEL } from '../format/constants.js';
import { compareStoredKeys } from '../format/key.js';
import type { Superblock } from '../format/superblock.js';
import { Header, HeaderFlag } from '../format/tree-block.js';
import type { Volume } from '../volume/volume.js';
import type { TreeBlock } from './block.js';
import { findItemFault } from './validate-item.js';

/**
 * What is wrong with a block in itself, or nothing. It runs after every read and before every write, and a block that
 * passes can be decoded with no further bounds checks.
 */
export function findBlockFault(block: TreeBlock, superblock: Superblock): string | undefined {
  const { view, count } = block;
  if (!(block.bytes[Header.FLAGS] & HeaderFlag.WRITTEN)) return 'lacks the WRITTEN flag';
  if (block.level > MAX_LEVEL) return `has level ${block.level}`;
  if (count * block.entrySize > block.capacity) return `claims ${count} entries, more than fit`;
  if (count === 0 && block.level > 0) return 'is a node without children';
  for (let slot = 1; slot < count; slot++) {
    if (compareStoredKeys(view, block.entryAt(slot - 1), view, block.entryAt(slot)) >= 0) {
      return `has its keys out of order at slot ${slot}`;
    }
  }
  return block.level === 0 ? findLeafFault(block, superblock) : findNodeFault(block, superblock);
}

/** Whether the block carries the UUID of this volume, or of a seed that it was sprouted from. */
export function belongsToVolume(block: TreeBlock, { superblock, seedUuids }: Volume): boolean {
  if (bytesMatch(block.bytes, Header.FSID, superblock.metadataUuid)) return true;
  return seedUuids.some((uuid) => bytesMatch(block.bytes, Header.FSID, uuid));
}

function findNodeFault(node: TreeBlock, { sectorSize }: Superblock): string | undefined {
  for (let slot = 0; slot < node.count; slot++) {
    const address = node.childAddress(slot);
    if (address <= 0 || !Number.isSafeInteger(address) || (address & (sectorSize - 1)) !== 0) {
      return `has an invalid child address at slot ${slot}`;
    }
    if (node.childGeneration(slot) > node.generation) return `is older than its child at slot ${slot}`;
  }
  return undefined;
}

function findLeafFault(leaf: TreeBlock, superblock: Superblock): string | undefined {
  const lowest = leaf.entryAt(leaf.count);
  let end = leaf.bytes.length;
  for (let slot = 0; slot < leaf.count; slot++) {
    const at = leaf.dataAt(slot);
    const size = leaf.dataSize(slot);
    if (size < 0 || at + size !== end || at < lowest) return `has the data of slot ${slot} out of place`;
    const fault = leaf.isOpaque ? undefined : findItemFault(leaf, slot, at, size, superblock);
    if (fault !== undefined) return `has an item ${leaf.key(slot).toString()} that ${fault}`;
    end = at;
  }
  return undefined;
}
