import { RangeSet } from '../base/range-set.js';
import { alignDown, alignUp, GiB, MiB } from '../base/size.js';
import { blockGroupKey } from '../format/block-group-item.js';
import {
  type Chunk,
  chunkItemSize,
  chunkKey,
  ChunkType,
  deviceExtentKey,
  encodeChunk,
  encodeDeviceExtent,
  maxStripes,
  type ProfileLayout,
  stripeSize,
} from '../format/chunk.js';
import { deviceItemKey, encodeDeviceItem } from '../format/device-item.js';
import { KEY_SIZE } from '../format/key.js';
import { DEVICE_RESERVED_BYTES, SYSTEM_CHUNK_ARRAY_SIZE } from '../format/superblock.js';
import { maxItemSize } from '../format/tree-block.js';
import type { Task } from '../task/task.js';
import { Editor } from '../tree/editor.js';
import type { Member } from '../volume/member.js';
import type { Volume } from '../volume/volume.js';
import type { BlockGroup, Pool } from './block-group.js';
import { type BlockGroups, saveBlockGroupItem } from './block-groups.js';
import { capacity, type DeviceSpace, deviceSpace, GRANULE, place } from './device-space.js';
import { GroupFreeSpace } from './free-space-tree.js';
import type { SpaceTrees } from './space-trees.js';

/** Enough for the global reserve and one call, while the trees are small. */
const LEAST_METADATA_BLOCKS = 192;

function clamp(value: number, least: number, most: number): number {
  return Math.min(Math.max(alignDown(value, GRANULE), least), most);
}

/**
 * Turns device space into chunks and back. A new chunk can be used at once; its items are written later, by `save`,
 * because the need for it may arise in the middle of a change to those very trees.
 */
export class ChunkAllocator {
  /** Whether a chunk was made or removed since the last commit. */
  changed = false;
  /** While a volume is being packed, gives the length that a pool's next chunk should have. */
  nextLength: ((pool: Pool) => number) | undefined = undefined;
  private readonly unsaved: BlockGroup[] = [];
  /** The offsets that chunks take, by device id. */
  private readonly allocated = new Map<number, RangeSet>();
  /** A rollback or a remount may set it back over removed chunks, so a job knows its chunk by identity, not by address. */
  private nextAddress: number;

  constructor(
    readonly volume: Volume,
    private readonly groups: BlockGroups,
  ) {
    this.nextAddress = alignUp(volume.chunks.all.at(-1)?.end ?? DEVICE_RESERVED_BYTES, GRANULE);
    for (const member of volume.members.values()) member.item.bytesUsed = 0;
    for (const chunk of volume.chunks.all) this.occupy(chunk, true);
  }

  get unsavedCount(): number {
    return this.unsaved.length;
  }

  /** How many more bytes a pool could hold if it took all the unallocated space. */
  room(pool: Pool, profile = pool.profile): number {
    return capacity(
      profile,
      this.spaces(profile.tolerance).map(({ free }) => free),
    );
  }

  /** Whether a pool can take a chunk sooner than it must, and still leave room for one of metadata. */
  hasSpareRoom(pool: Pool): boolean {
    const { metadata } = this.groups;
    return pool === metadata || this.room(metadata) >= 2 * this.usualLength(metadata);
  }

  /** Whether a pool can take a chunk that it does not strictly need, without starving the others. */
  hasAmpleRoom(pool: Pool): boolean {
    return this.room(pool) >= 4 * this.usualLength(pool);
  }

  /** Makes a chunk and its block group. `wanted` is how much the caller lacks. */
  create(pool: Pool, wanted: number): BlockGroup | undefined {
    // The last of the space is handed out by halves, so that neither data nor metadata takes what the other will need.
    const share = Math.max(alignUp(wanted, GRANULE), alignDown(this.room(pool) / 2, GRANULE), GRANULE);
    const packed = this.nextLength && alignUp(Math.max(this.nextLength(pool), wanted, 1), GRANULE);
    return this.createUpTo(pool, packed ?? Math.min(this.usualLength(pool), share));
  }

  /** Makes a chunk of `length` bytes, or as near to that as the devices allow. */
  createUpTo(pool: Pool, length: number): BlockGroup | undefined {
    const chunk = this.place(pool.type, pool.profile, length);
    if (!chunk || (pool.type === ChunkType.SYSTEM && !this.fitsInSuperblock(pool, chunk))) return undefined;
    this.nextAddress = chunk.end;
    this.volume.chunks.add(chunk);
    this.occupy(chunk, true);
    const group = this.groups.add(chunk, 0);
    const free = new RangeSet();
    free.add(chunk.start, chunk.end);
    group.setFree(free);
    this.unsaved.push(group);
    this.changed = true;
    return group;
  }

  /** Writes the items of the chunks that were made since the last call. */
  *save(trees: SpaceTrees): Task<void> {
    const { sectorSize } = this.volume.superblock;
    for (let group = this.unsaved.shift(); group; group = this.unsaved.shift()) {
      const { chunk } = group;
      yield* new Editor(trees.chunk).put(chunkKey(chunk), encodeChunk(chunk, sectorSize));
      const deviceExtent = encodeDeviceExtent(chunk, trees.chunk.store.chunkTreeUuid ?? new Uint8Array());
      for (const stripe of chunk.stripes) yield* new Editor(trees.device).put(deviceExtentKey(stripe), deviceExtent);
      yield* this.saveDeviceItems(trees, chunk);
      yield* saveBlockGroupItem(trees.blockGroups, group);
      if (trees.freeSpace) yield* new GroupFreeSpace(trees.freeSpace, chunk).write([chunk]);
    }
  }

  /** Removes a vacant group, whose items have been saved. Nothing committed lies in it, so its space is free at once. */
  *remove(trees: SpaceTrees, group: BlockGroup): Task<void> {
    const { chunk } = group;
    this.groups.remove(group);
    this.volume.chunks.remove(chunk);
    this.changed = true;
    yield* new Editor(trees.blockGroups).delete(blockGroupKey(chunk));
    if (trees.freeSpace) yield* new GroupFreeSpace(trees.freeSpace, chunk).erase();
    for (const stripe of chunk.stripes) yield* new Editor(trees.device).delete(deviceExtentKey(stripe));
    yield* new Editor(trees.chunk).delete(chunkKey(chunk));
    this.occupy(chunk, false);
    yield* this.saveDeviceItems(trees, chunk);
  }

  private usualLength({ type, groups }: Pool): number {
    const { totalBytes, nodeSize } = this.volume.superblock;
    if (type === ChunkType.SYSTEM) return clamp(totalBytes / 64, GRANULE, 8 * MiB);
    if (type !== ChunkType.METADATA) return clamp(totalBytes / 10, GRANULE, GiB);
    // The last group of metadata cannot be given back to a full volume, so on a small one it must be small.
    const first = Math.min(LEAST_METADATA_BLOCKS * nodeSize, 8 * MiB);
    if (totalBytes / 16 < first) return groups.length > 0 ? GRANULE : alignUp(first, GRANULE);
    return clamp(totalBytes / 16, GRANULE, totalBytes > 50 * GiB ? GiB : 256 * MiB);
  }

  private fitsInSuperblock(system: Pool, added: Chunk): boolean {
    const chunks = [...system.groups.map(({ chunk }) => chunk), added];
    const size = chunks.reduce((total, { stripes }) => total + KEY_SIZE + chunkItemSize(stripes.length), 0);
    return size <= SYSTEM_CHUNK_ARRAY_SIZE;
  }

  /**
   * Finds device space for a chunk of about `length` bytes or fewer. Where the profile needs more devices than are
   * present, missing ones get stripes too, for a replacement to fill. So a degraded mount never lowers the profile.
   */
  private place(type: number, profile: ProfileLayout, length: number): Chunk | undefined {
    // The superblock must hold two system chunks, or the first could never be relocated.
    const itemSize =
      type === ChunkType.SYSTEM ? SYSTEM_CHUNK_ARRAY_SIZE / 2 - KEY_SIZE : maxItemSize(this.volume.superblock.nodeSize);
    for (let missing = 0; missing <= profile.tolerance; missing++) {
      const found = place(profile, length, this.spaces(missing), maxStripes(profile, itemSize));
      const start = this.nextAddress;
      if (found) return { start, end: start + found.length, type, profile, stripes: found.stripes };
    }
    return undefined;
  }

  /** The unallocated space of the devices that can be written, and of up to `missing` that are missing or stale. */
  private spaces(missing: number): DeviceSpace[] {
    const spaces: DeviceSpace[] = [];
    for (const member of this.volume.members.values()) {
      const end = Math.min(member.item.totalBytes, member.placementLimit);
      if (member.seed || end <= DEVICE_RESERVED_BYTES || (!member.current && missing-- <= 0)) continue;
      spaces.push(deviceSpace(member, this.allocatedOn(member).gaps(DEVICE_RESERVED_BYTES, end)));
    }
    return spaces;
  }

  /** The offsets of a device that chunks take. */
  allocatedOn({ item }: Member): RangeSet {
    let ranges = this.allocated.get(item.id);
    if (!ranges) this.allocated.set(item.id, (ranges = new RangeSet()));
    return ranges;
  }

  private occupy(chunk: Chunk, taken: boolean): void {
    const size = stripeSize(chunk);
    for (const { deviceId, offset } of chunk.stripes) {
      const member = this.volume.member(deviceId);
      if (taken) this.allocatedOn(member).add(offset, offset + size);
      else this.allocatedOn(member).remove(offset, offset + size);
      member.item.bytesUsed += taken ? size : -size;
    }
  }

  private *saveDeviceItems(trees: SpaceTrees, chunk: Chunk): Task<void> {
    for (const id of new Set(chunk.stripes.map(({ deviceId }) => deviceId))) {
      yield* new Editor(trees.chunk).put(deviceItemKey(id), encodeDeviceItem(this.volume.member(id).item));
    }
  }
}
