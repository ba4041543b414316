// How writes become durable on several devices, of which some may fail or fall behind.

import { type BtrfsError, StorageFullError } from '../base/errors.js';
import { allFinished } from '../base/promises.js';
import type { Superblock } from '../format/superblock.js';
import type { Member } from './member.js';
import { beyondRedundancy, survives } from './redundancy.js';
import { prepareSuperblocks, requireUnchangedSuperblock, writeSuperblocks } from './superblock-io.js';
import type { Volume } from './volume.js';

/** A power cut between two superblock writes leaves a device one generation behind. At this many, it is stale. */
export const STALE_GENERATIONS = 2;

/** See {@link Volume.hasUnrecordedDeviceLoss}. */
export function hasUnrecordedDeviceLoss(volume: Volume): boolean {
  const { generation } = volume.superblock;
  for (const member of volume.members.values()) {
    if (member.seed) continue;
    if (
      member.current ? member.missedLog || member.failedSinceCommit : generation < member.generation + STALE_GENERATIONS
    )
      return true;
  }
  return false;
}

/** See {@link Volume.flush}. */
export function flushDevices(volume: Volume): Promise<void> {
  return onEnoughDevices(
    volume,
    (member) => member.flush(),
    (member) => member.markStale(),
  );
}

/** See {@link Volume.requireSoleWriter}. */
export function requireSoleWriter(volume: Volume): Promise<void> {
  const current = [...volume.members.values()].filter((member) => member.current && !member.seed);
  return allFinished(current.map((member) => requireUnchangedSuperblock(member, volume.superblock)));
}

/** The writes and flushes of {@link Volume.publish}. */
export async function publishSuperblock(volume: Volume, superblock: Superblock, firstCopyOnly: boolean): Promise<void> {
  const writers = new Map<Member, () => Promise<void>>();
  // Encoding hides in the wait for the flush.
  const encode = async (): Promise<void> => {
    for (const member of volume.members.values()) {
      writers.set(member, prepareSuperblocks(member, superblock, firstCopyOnly));
    }
  };
  await allFinished([flushDevices(volume), encode()]);
  if (superblock.deviceCount > volume.superblock.deviceCount) await informNewest(volume, superblock);
  await onEnoughDevices(
    volume,
    async (member) => {
      if (!member.current) return;
      await (writers.get(member) ?? prepareSuperblocks(member, superblock, firstCopyOnly))();
      member.generation = superblock.generation;
      member.missedLog = false;
    },
    (member) => {
      member.missedLog = firstCopyOnly;
      if (member.lacksWrites) member.markStale();
    },
  );
  await flushDevices(volume);
  if (!firstCopyOnly) for (const member of volume.members.values()) member.failedSinceCommit = false;
}

/** A device that is joining gets the superblock first: Linux cannot find it by one that does not count it. */
async function informNewest(volume: Volume, superblock: Superblock): Promise<void> {
  const member = volume.member(Math.max(...volume.members.keys()));
  await writeSuperblocks(member, superblock);
  await member.flush();
}

/** Runs `work` on each device that can be written. Failures are borne as long as every chunk can do without them. */
async function onEnoughDevices(
  volume: Volume,
  work: (member: Member) => Promise<void>,
  onBorne: (member: Member) => void,
): Promise<void> {
  const members = [...volume.members.values()].filter(({ device, seed }) => device && !seed);
  if (members.length === 1) return work(members[0]);
  const results = await Promise.allSettled(members.map(work));
  const failed = members.filter((_, index) => results[index].status === 'rejected');
  if (failed.length === 0) return;
  const isLost = (id: number): boolean => {
    const member = volume.member(id);
    return !member.current || member.failedSinceCommit || failed.includes(member);
  };
  const broken = volume.chunks.all.find((chunk) => !survives(chunk, isLost));
  const failure = (results[members.indexOf(failed[0])] as PromiseRejectedResult).reason as BtrfsError;
  if (broken && failure instanceof StorageFullError) throw failure;
  if (broken) throw beyondRedundancy('EIO', broken, failure.reason, failure.cause);
  failed.forEach(onBorne);
}
