// Worst-case needs of metadata space, by the real height and size of the trees.

import { MiB } from '../base/size.js';
import type { Space } from './space.js';

/** What a backref, its share of the free-space tree, and the room that splits leave empty can add to the trees. */
const GROWTH_PER_REF = 512;
const LARGEST_GLOBAL_RESERVE = 512 * MiB;
/** A commit changes the root, extent, free-space, block-group and device trees, some of them in several places. */
const ITEMS_PER_COMMIT = 8;

/** The space that changing one item can take: its path copied, and each block of that split. */
export function itemCost({ store }: Space): number {
  return 2 * (store.height + 1) * store.nodeSize;
}

/** The space that checksums for this much data can take, in half-empty leaves. */
export function checksumCost({ store }: Space, dataBytes: number): number {
  const { sectorSize, checksum } = store.volume.superblock;
  return 2 * Math.ceil(dataBytes / sectorSize) * checksum.size;
}

function recordBytes({ trees }: Space): number {
  return trees.extent.item.bytesUsed + trees.checksum.item.bytesUsed + (trees.freeSpace?.item.bytesUsed ?? 0);
}

/** The space that changing this many backrefs can take. That cannot copy more blocks than the trees have. */
export function refCost(space: Space, count: number): number {
  return Math.min(count * itemCost(space), recordBytes(space) + count * GROWTH_PER_REF);
}

/** The space that running the delayed refs can take. */
export function delayedRefCost(space: Space): number {
  return refCost(space, space.delayed.size);
}

/** The space that is kept from ordinary calls, so that a full volume can still delete and commit. */
export function globalReserve(space: Space): number {
  return Math.min(recordBytes(space), LARGEST_GLOBAL_RESERVE) + 2 * ITEMS_PER_COMMIT * itemCost(space);
}
