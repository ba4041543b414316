// How much space the block groups of a type need, and have, while one of them is being emptied.

import { BtrfsError } from '../../base/errors.js';
import { formatSize } from '../../base/size.js';
import { type Chunk, chunkKind, ChunkType } from '../../format/chunk.js';
import type { BlockGroup, Pool } from '../../space/block-group.js';
import { globalReserve, itemCost } from '../../space/costs.js';
import type { Space } from '../../space/space.js';

/** The root items of the trees that change, and the records of a new chunk. */
export const STEP_ITEMS = 4;

/** The live group of a chunk, unless it has been removed. */
export function groupOf(space: Space, chunk: Chunk): BlockGroup | undefined {
  return space.groups.within(chunk.start, chunk.end).find((group) => group.chunk === chunk);
}

/** The free bytes that a pool must keep, so that the volume can still delete and commit. */
export function requiredFreeBytes(space: Space, pool: Pool): number {
  if (pool.type === ChunkType.DATA) return 0;
  return pool.type === ChunkType.SYSTEM ? 2 * itemCost(space) : Math.ceil(1.5 * globalReserve(space));
}

export function usedBytes(groups: readonly BlockGroup[]): number {
  return groups.reduce((total, { used }) => total + used, 0);
}

/** How many bytes the other groups of its pool lack to take all that a group holds, without a new chunk. */
export function shortfallWithout(space: Space, { pool, used, offered }: BlockGroup): number {
  return used + requiredFreeBytes(space, pool) - (pool.unreserved - offered);
}

/** The error for a job that cannot fit. */
export function lackOfSpace(missing: number, pool: Pool): BtrfsError {
  return new BtrfsError(
    'ENOSPC',
    `no space left on device: ${formatSize(missing)} more is needed for ${chunkKind(pool.type)} block groups`,
  );
}
