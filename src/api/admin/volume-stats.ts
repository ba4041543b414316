import type { FileState } from '../../files/state.js';
import { type ChunkKind, chunkKind, type Profile, stripeSize } from '../../format/chunk.js';
import type { Discarder } from '../../jobs/discard/discarder.js';
import type { Reclaimer } from '../../jobs/reclaim/reclaimer.js';
import { readChunkUses } from '../../procedures/chunk-uses.js';
import { globalReserve } from '../../space/costs.js';
import type { Task } from '../../task/task.js';
import type { MountQueues } from '../../transaction/mount-queues.js';
import type { Transactions } from '../../transaction/transactions.js';

/** The parts of a mount that keep counters. */
export interface StatsSources {
  readonly transactions: Transactions<FileState>;
  readonly queues: MountQueues;
  readonly reclaimer: Reclaimer;
  readonly discarder: Discarder;
}

/** The block groups of one type and profile. @public */
export interface SpaceStats {
  /** What they hold. */
  type: ChunkKind;
  /** How they lie on the devices. */
  profile: Profile;
  /** How many there are. */
  groups: number;
  /** The bytes that they can hold. */
  size: number;
  /** The bytes that they hold, but for delayed refs and data that is still in memory. */
  used: number;
  /** The bytes that they take on the devices, with all copies and parity. */
  allocated: number;
}

/** The state of a mount at one moment. Sizes are in bytes. @public */
export interface VolumeStats {
  /** The number of the last commit. */
  generation: number;
  /** By type and profile. */
  space: SpaceStats[];
  /** The device space that no block group takes. */
  unallocated: number;
  /** Promised to accepted calls; kept so that a full volume can delete; and freed, but not reusable before a commit. */
  reservations: { data: number; metadata: number; global: number; pinned: number };
  /** Tree blocks: look-ups served from memory, reads from the devices, and the memory that they take and may take. */
  cache: { hits: number; misses: number; size: number; dirty: number; capacity: number };
  /** The memory that file data takes while it waits to be written. */
  dirtyData: number;
  /**
   * Each queue of background work, and each device: the items that wait or run, of those the ones that run, and the
   * milliseconds during which any has run.
   */
  queues: { name: string; depth: number; active: number; busyTime: number }[];
  /** The changes to references that the extent tree has yet to be told. */
  delayedRefs: number;
  /** The commits of this mount. */
  commits: { count: number; lastMilliseconds: number; longestMilliseconds: number; totalMilliseconds: number };
  /** The block groups that this mount has relocated by itself. */
  reclaimed: number;
  /** The space that waits to be discarded, and the device space that this mount has discarded. */
  discard: { waiting: number; done: number };
}

export function* volumeStats({ transactions, queues, reclaimer, discarder }: StatsSources): Task<VolumeStats> {
  const { store } = transactions;
  const { volume, cache, nodeSize } = store;
  const members = [...volume.members.values()];
  const space: SpaceStats[] = [];
  let unallocated = members.reduce((total, { item }) => total + item.totalBytes, 0);
  for (const { chunk, used } of yield* readChunkUses(transactions)) {
    const [type, profile] = [chunkKind(chunk.type), chunk.profile.name];
    let entry = space.find((known) => known.type === type && known.profile === profile);
    if (!entry) space.push((entry = { type, profile, groups: 0, size: 0, used: 0, allocated: 0 }));
    const allocated = stripeSize(chunk) * chunk.stripes.length;
    entry.groups++;
    entry.size += chunk.end - chunk.start;
    entry.used += used;
    entry.allocated += allocated;
    unallocated -= allocated;
  }

  const live = transactions.uncommitted?.running.space;
  const { data, metadata } = live?.groups ?? {};
  return {
    generation: volume.superblock.generation,
    space: space.sort((first, second) => first.type.localeCompare(second.type)),
    unallocated,
    reservations: {
      data: data?.reserved ?? 0,
      metadata: metadata === data ? 0 : (metadata?.reserved ?? 0),
      global: live ? globalReserve(live) : 0,
      pinned: live?.pinnedBytes ?? 0,
    },
    cache: {
      hits: cache.hits,
      misses: store.reads,
      size: cache.size * nodeSize,
      dirty: store.dirtyCount * nodeSize,
      capacity: cache.capacity * nodeSize,
    },
    dirtyData: transactions.uncommitted?.state.writeback.slabs.bytesInUse ?? 0,
    queues: [
      ...queues.all.stats().map(({ name, depth, active, busyTime }) => ({ name, depth, active, busyTime })),
      ...members.map(({ item, requests, busyTime }) => ({
        name: `device-${item.id}`,
        depth: requests,
        active: Math.min(requests, volume.queue.depth),
        busyTime,
      })),
    ],
    delayedRefs: live?.delayed.size ?? 0,
    commits: { ...transactions.commits },
    reclaimed: reclaimer.relocated,
    discard: { waiting: discarder.waiting, done: discarder.discarded },
  };
}
