// The free space that Linux needs to mount a volume for writing and to change it.

import { KiB } from '../base/size.js';
import { ChunkType, stripeSize } from '../format/chunk.js';
import { MAX_LEVEL } from '../format/constants.js';
import type { BlockGroup } from './block-group.js';
import { globalReserve } from './costs.js';
import { GRANULE } from './device-space.js';
import type { Space } from './space.js';

/** Linux reserves for the worst case, in tree blocks: so many beyond our own reserve let it rename, its costliest call. */
const SPARE_BLOCKS = 896;

/** The free bytes of data that a volume of the least size keeps. Without any, Linux cannot write even an inline file. */
export const SPARE_DATA = 256 * KiB;

/**
 * Whether a block group is of the least size, and holds the spare data bytes. Those must lie in a chunk, since Linux
 * gives the last unallocated space to metadata.
 */
export function holdsSpareData({ chunk, pool, offered }: BlockGroup): boolean {
  return pool.type === ChunkType.DATA && stripeSize(chunk) <= GRANULE && pool.unreserved - offered < SPARE_DATA;
}

/** The free bytes of metadata that a volume of the least size keeps. */
export function spareMetadata(space: Space): number {
  return globalReserve(space) + SPARE_BLOCKS * space.store.nodeSize;
}

/**
 * The free bytes of system chunks that a volume of the least size keeps: a full path for each device item that a new
 * chunk changes, and for the chunk's own. With fewer, Linux spends the spare metadata on a system chunk of 16 MiB.
 */
export function spareSystem({ store }: Space): number {
  const paths = Math.max(store.volume.members.size, 2) + 3;
  return paths * (MAX_LEVEL + 1) * store.nodeSize;
}
