import { getU64 } from '../../base/bytes.js';
import { alignDown, alignUp } from '../../base/size.js';
import type { Writer } from '../../files/state.js';
import { BlockGroupField, blockGroupKey } from '../../format/block-group-item.js';
import { ChunkType, PROFILES, stripeSize } from '../../format/chunk.js';
import { DEVICE_RESERVED_BYTES, SUPERBLOCK_OFFSETS } from '../../format/superblock.js';
import { checksumCost, globalReserve } from '../../space/costs.js';
import { capacity, GRANULE } from '../../space/device-space.js';
import type { Task } from '../../task/task.js';
import type { Forest } from '../../transaction/forest.js';
import { Cursor } from '../../tree/cursor.js';
import { bootAreaRanges, superblockRanges } from '../../volume/stripe-map.js';

/** The space of a volume, in bytes of file data under the present profile. */
export interface FreeSpace {
  readonly total: number;
  /** Not in use, by data or metadata. */
  readonly free: number;
  /** What can be written to a file, once its metadata and the global reserve have their share. */
  readonly available: number;
}

/** The unused bytes in the block groups of each kind, and the bytes of each device that no chunk has. */
function* readChunkUsage(forest: Forest) {
  const { volume } = forest.store;
  const members = [...volume.members.values()].filter(({ seed }) => !seed);
  const unallocated = new Map(members.map(({ item }) => [item.id, item.totalBytes - DEVICE_RESERVED_BYTES]));
  const [data, metadata] = [0, 1].map(() => ({ free: 0, profile: PROFILES[0] }));
  const cursor = new Cursor((yield* forest.spaceTrees()).blockGroups);
  for (const chunk of [...volume.chunks.all]) {
    // A chunk without an item belongs to an open transaction, which this reader does not see.
    if (!(yield* cursor.seek(blockGroupKey(chunk))) || !unallocated.has(chunk.stripes[0].deviceId)) continue;
    for (const { deviceId, offset } of chunk.stripes) {
      const taken = offset + stripeSize(chunk) - Math.max(offset, DEVICE_RESERVED_BYTES);
      unallocated.set(deviceId, (unallocated.get(deviceId) ?? 0) - Math.max(taken, 0));
    }
    if (chunk.type === ChunkType.SYSTEM) continue;
    const kind = chunk.type & ChunkType.DATA ? data : metadata;
    kind.profile = chunk.profile;
    kind.free += chunk.end - chunk.start - getU64(cursor.leaf.view, cursor.dataAt + BlockGroupField.USED);
    for (const { start, end } of [...superblockRanges(chunk), ...bootAreaRanges(chunk)]) kind.free -= end - start;
  }
  const sizes = members.map(({ item }) => item.totalBytes);
  return { data, metadata, sizes, unallocated: [...unallocated.values()].map((bytes) => alignDown(bytes, GRANULE)) };
}

/** Measures a committed forest, or a writer's after `updateTrees`. */
export function* measureFreeSpace(forest: Forest, writer?: Writer): Task<FreeSpace> {
  const { data, metadata, sizes, unallocated } = yield* readChunkUsage(forest);
  // New chunks may lie over superblock copies, which takes less than a granule.
  const covered = sizes.some((size) => size > SUPERBLOCK_OFFSETS[1]) ? GRANULE : 0;
  const room = Math.max(0, capacity(data.profile, unallocated) - covered);
  const metadataWeight = Math.max(1, metadata.profile.copies / data.profile.copies);
  const free = data.free + room + metadata.free * (metadata.profile.copies / data.profile.copies);
  let available = data.free + room;
  if (writer) {
    const { space } = writer;
    // What an open transaction frees is of use only after its commit.
    if (writer.inUserTransaction) available = space.groups.data.unreserved + room;
    const lacking = 2 * globalReserve(space) + checksumCost(space, available) - metadata.free;
    const mixed = space.groups.data === space.groups.metadata;
    if (lacking > 0) available -= mixed ? lacking : alignUp(lacking, GRANULE) * metadataWeight;
    if (!mixed && globalReserve(space) > metadata.free + capacity(metadata.profile, unallocated)) available = 0;
  }
  const total = capacity(data.profile, sizes);
  return { total, free: Math.min(free, total), available: Math.max(0, Math.min(available, total)) };
}
