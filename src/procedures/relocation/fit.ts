import type { BtrfsError } from '../../base/errors.js';
import { alignDown, alignUp } from '../../base/size.js';
import type { ProfileLayout } from '../../format/chunk.js';
import { DEVICE_RESERVED_BYTES } from '../../format/superblock.js';
import type { Pool } from '../../space/block-group.js';
import { capacity, GRANULE } from '../../space/device-space.js';
import type { Space } from '../../space/space.js';
import type { Member } from '../../volume/member.js';
import { lackOfSpace, requiredFreeBytes, usedBytes } from './group-space.js';

/** A volume as a job would leave it. */
export interface PlannedVolume {
  sizeOf?(member: Member): number;
  profileOf?(pool: Pool): ProfileLayout;
}

/** The error for contents that cannot fit the devices however tightly they are packed, or nothing. */
export function findLackOfSpace(
  space: Space,
  { sizeOf = ({ item }) => item.totalBytes, profileOf = ({ profile }) => profile }: PlannedVolume,
): BtrfsError | undefined {
  const { volume } = space.store;
  const members = [...volume.members.values()];
  const staysOnSeed = (deviceId: number): boolean =>
    volume.member(deviceId).seed && sizeOf(volume.member(deviceId)) > 0;
  let free = members
    .filter(({ seed }) => !seed)
    .map((member) => Math.max(alignDown(sizeOf(member), GRANULE) - DEVICE_RESERVED_BYTES, 0));
  for (const pool of space.groups.pools.reverse()) {
    const groups = pool.groups.filter(({ chunk }) => !chunk.stripes.every(({ deviceId }) => staysOnSeed(deviceId)));
    const needed = Math.max(alignUp(usedBytes(groups) + requiredFreeBytes(space, pool), GRANULE), GRANULE);
    const room = capacity(profileOf(pool), free);
    if (needed > room) return lackOfSpace(needed - room, pool);
    free = free.map((bytes) => Math.ceil(bytes * (1 - needed / room)));
  }
  return undefined;
}
