// How writes become durable on several devices, of which some may fail or fall behind.

import { type BtrfsError, StorageFullError } from '../base/errors.js';
import type { Superblock } from '../format/superblock.js';
import { allDone, allEnded, fork } from '../task/concurrency.js';
import type { Task } from '../task/task.js';
import type { MappedDevices } from './mapped-devices.js';
import type { Member } from './member.js';
import { beyondRedundancy, survives } from './redundancy.js';
import { prepareSuperblocks, requireUnchangedSuperblock, writeSuperblocks } from './superblock-io.js';

/** A power cut between two superblock writes leaves a device one generation behind. At this many, it is stale. */
export const STALE_GENERATIONS = 2;

/** See `Volume.hasUnrecordedDeviceLoss`. */
export function hasUnrecordedDeviceLoss(volume: MappedDevices): boolean {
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

/** See `Volume.flush`. */
export function flushDevices(volume: MappedDevices): Task<void> {
  return onEnoughDevices(
    volume,
    (member) => member.flush(),
    (member) => member.markStale(),
  );
}

/** See `Volume.requireSoleWriter`. */
export function requireSoleWriter(volume: MappedDevices): Task<void> {
  const current = [...volume.members.values()].filter((member) => member.current && !member.seed);
  return allDone(current.map((member) => requireUnchangedSuperblock(member, volume.superblock)));
}

/** The writes and flushes of `Volume.publish`. */
export function* publishSuperblock(volume: MappedDevices, superblock: Superblock, firstCopyOnly: boolean): Task<void> {
  const flushing = fork(flushDevices(volume));
  const writers = new Map<Member, () => Task<void>>();
  try {
    // Encoding hides in the wait for the flush.
    for (const member of volume.members.values()) {
      writers.set(member, prepareSuperblocks(member, superblock, firstCopyOnly));
    }
  } finally {
    yield* flushing;
  }
  if (superblock.deviceCount > volume.superblock.deviceCount) yield* informNewest(volume, superblock);
  yield* onEnoughDevices(
    volume,
    (member) =>
      inform(member, superblock, writers.get(member) ?? prepareSuperblocks(member, superblock, firstCopyOnly)),
    (member) => {
      member.missedLog = firstCopyOnly;
      if (member.lacksWrites) member.markStale();
    },
  );
  yield* flushDevices(volume);
  if (!firstCopyOnly) for (const member of volume.members.values()) member.failedSinceCommit = false;
}

function* inform(member: Member, { generation }: Superblock, write: () => Task<void>): Task<void> {
  if (!member.current) return;
  yield* write();
  member.generation = generation;
  member.missedLog = false;
}

/** A device that is joining gets the superblock first: Linux cannot find it by one that does not count it. */
function* informNewest(volume: MappedDevices, superblock: Superblock): Task<void> {
  const member = volume.member(Math.max(...volume.members.keys()));
  yield* writeSuperblocks(member, superblock);
  yield* member.flush();
}

/** Runs `work` on each device that can be written. Failures are borne as long as every chunk can do without them. */
function* onEnoughDevices(
  volume: MappedDevices,
  work: (member: Member) => Task<void>,
  onBorne: (member: Member) => void,
): Task<void> {
  const members = [...volume.members.values()].filter(({ device, seed }) => device && !seed);
  if (members.length === 1) return yield* work(members[0]);
  const results = yield* allEnded(members.map(work));
  const failed = members.filter((_, index) => results[index].failed);
  if (failed.length === 0) return;
  const isLost = (id: number): boolean => {
    const member = volume.member(id);
    return !member.current || member.failedSinceCommit || failed.includes(member);
  };
  const broken = volume.chunks.all.find((chunk) => !survives(chunk, isLost));
  const failure = results[members.indexOf(failed[0])].outcome as BtrfsError;
  if (broken && failure instanceof StorageFullError) throw failure;
  if (broken) throw beyondRedundancy('EIO', broken, failure.reason, failure.cause);
  failed.forEach(onBorne);
}
