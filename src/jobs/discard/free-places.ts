// Where free space lies on the devices. Neither the last commit nor any view needs what these functions give.

import type { Range } from '../../base/range-list.js';
import { RangeSet } from '../../base/range-set.js';
import { type Chunk, STRIPE_LENGTH, stripeSize } from '../../format/chunk.js';
import { DEVICE_RESERVED_BYTES, SUPERBLOCK_OFFSETS } from '../../format/superblock.js';
import { groupOf } from '../../procedures/relocation/group-space.js';
import type { Space } from '../../space/space.js';
import { canDiscard } from '../../task/device-requests.js';
import type { Scheduler } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import type { Member } from '../../volume/member.js';
import { pieceEnd } from '../../volume/stripe-map.js';

/** Whether a member takes discards from a mount, by default from the running task's. */
export function takesDiscards({ device, seed }: Member, scheduler?: Scheduler): boolean {
  return device !== undefined && !seed && canDiscard(device, scheduler);
}

/** Offsets, by device. */
export class Places {
  private readonly byMember = new Map<Member, RangeSet>();

  add(member: Member, start: number, end: number): void {
    if (!takesDiscards(member)) return;
    let ranges = this.byMember.get(member);
    if (!ranges) this.byMember.set(member, (ranges = new RangeSet()));
    ranges.add(start, end);
  }

  /** The merged ranges, without the superblocks. */
  list(): (Range & { member: Member })[] {
    return [...this.byMember].flatMap(([member, ranges]) => {
      for (const offset of SUPERBLOCK_OFFSETS) ranges.remove(offset, offset + STRIPE_LENGTH);
      return ranges.ranges().map((range) => ({ ...range, member }));
    });
  }
}

/** Adds what no chunk takes of a range of a device. */
export function addUnallocated(places: Places, space: Space, member: Member, { start, end }: Range): void {
  const gaps = space.chunks
    .allocatedOn(member)
    .gaps(Math.max(start, DEVICE_RESERVED_BYTES), Math.min(end, member.item.totalBytes));
  for (const gap of gaps) places.add(member, gap.start, gap.end);
}

/** Adds what is free now of some addresses of a chunk, or if it has been removed, of its stripes. */
export function* addFree(places: Places, space: Space, chunk: Chunk, ranges: readonly Range[]): Task<void> {
  const { volume } = space.store;
  const group = groupOf(space, chunk);
  if (!group) {
    for (const { deviceId, offset } of chunk.stripes) {
      const member = volume.members.get(deviceId);
      if (member) addUnallocated(places, space, member, { start: offset, end: offset + stripeSize(chunk) });
    }
    return;
  }
  // Parity covers free space too, and a discarded sector may read as anything.
  if (chunk.profile.parity > 0) return;
  yield* space.allocator.load(group);
  for (const free of ranges.flatMap(({ start, end }) => group.free?.ranges(start, end) ?? [])) {
    for (let at = free.start; at < free.end;) {
      const length = Math.min(free.end, pieceEnd(chunk, at)) - at;
      for (const { member, offset } of volume.locate(at)) places.add(member, offset, offset + length);
      at += length;
    }
  }
}
