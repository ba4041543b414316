// How the unallocated space of the devices is turned into the stripes of a chunk.

import type { Range } from '../base/range-list.js';
import { alignDown, alignUp, MiB } from '../base/size.js';
import { dataStripeCount, type ProfileLayout, type Stripe } from '../format/chunk.js';
import type { Member } from '../volume/member.js';

/** Stripes start and end at multiples of this. */
export const GRANULE = MiB;

/** What one device has to give. */
export interface DeviceSpace {
  readonly member: Member;
  /** Whole granules, in order. */
  readonly holes: readonly Range[];
  readonly free: number;
}

/** The stripes of a new chunk, and how many bytes it holds. */
export interface Placement {
  readonly stripes: Stripe[];
  readonly length: number;
}

export function deviceSpace(member: Member, gaps: readonly Range[]): DeviceSpace {
  const holes = gaps
    .map(({ start, end }) => ({ start: alignUp(start, GRANULE), end: alignDown(end, GRANULE) }))
    .filter(({ start, end }) => start < end);
  return { member, holes, free: holes.reduce((total, { start, end }) => total + end - start, 0) };
}

/** How many bytes of a profile fit in the given free bytes of each device. */
export function capacity(profile: ProfileLayout, freeBytes: readonly number[]): number {
  const sizes = freeBytes.filter((free) => free > 0).sort((first, second) => second - first);
  const sumFrom = (index: number): number => sizes.slice(index).reduce((total, free) => total + free, 0);
  if (sizes.length < profile.minDevices) return 0;
  if (profile.name === 'dup') return sizes.reduce((total, free) => total + alignDown(free / 2, GRANULE), 0);
  if (profile.parity > 0) return sumFrom(profile.parity);
  // The largest devices can each hold one copy of everything at most, so the rest must hold the other copies.
  const bounds = Array.from({ length: profile.copies }, (_, large) => sumFrom(large) / (profile.copies - large));
  return alignDown(Math.min(...bounds), GRANULE);
}

/** Finds stripes for up to `length` bytes, on the devices with the most free space. */
export function place(
  profile: ProfileLayout,
  length: number,
  spaces: readonly DeviceSpace[],
  mostStripes: number,
): Placement | undefined {
  const ranked = spaces.filter(({ free }) => free > 0).sort((first, second) => second.free - first.free);
  const onOneDevice = profile.name === 'dup';
  const count = profile.striped ? alignDown(Math.min(ranked.length, mostStripes), profile.copies) : profile.minDevices;
  if (count < profile.minDevices) return undefined;
  const dataStripes = profile.striped ? dataStripeCount(profile, count) : 1;
  let size = alignUp(length / dataStripes, GRANULE);
  for (; size >= GRANULE; size -= Math.max(GRANULE, alignDown(size / 8, GRANULE))) {
    const fitting = ranked
      .map((space) => cut(space, size, onOneDevice ? 2 : 1))
      .filter((stripes) => stripes.length > 0);
    if (fitting.length >= count) return { stripes: fitting.slice(0, count).flat(), length: size * dataStripes };
  }
  return undefined;
}

/** The first `count` stripes of this size that a device has room for, or none. */
function cut({ member, holes }: DeviceSpace, size: number, count: number): Stripe[] {
  const stripes: Stripe[] = [];
  for (const hole of holes) {
    for (let offset = hole.start; offset + size <= hole.end; offset += size) {
      if (stripes.push({ deviceId: member.item.id, offset, deviceUuid: member.item.uuid }) === count) return stripes;
    }
  }
  return [];
}
