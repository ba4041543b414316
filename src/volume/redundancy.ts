import { BtrfsError } from '../base/errors.js';
import type { Chunk } from '../format/chunk.js';
import { allEnded } from '../task/concurrency.js';
import type { Task } from '../task/task.js';
import type { Member } from './member.js';

/** A place on a device. */
export interface Location {
  readonly member: Member;
  readonly offset: number;
}

/** Bytes for one place. */
export interface Placed extends Location {
  readonly bytes: Uint8Array;
}

/** Whether every byte of a chunk can be had without the devices that `isLost` picks. */
export function survives(chunk: Chunk, isLost: (deviceId: number) => boolean): boolean {
  const { stripes, profile } = chunk;
  const group = profile.parity > 0 ? stripes.length : profile.copies;
  for (let first = 0; first < stripes.length; first += group) {
    const lost = stripes.slice(first, first + group).filter(({ deviceId }) => isLost(deviceId));
    if (lost.length > profile.tolerance) return false;
  }
  return true;
}

/**
 * Writes the copies of one piece, or the columns of parity rows. It succeeds if no more of the `members` that guard
 * these bytes are without them than the profile tolerates.
 */
export function* writeTolerantly(
  writes: readonly Placed[],
  tolerance: number,
  members: readonly Member[] = writes.map(({ member }) => member),
): Task<void> {
  const wanted = writes.filter(({ member }) => member.device ?? member.replacement);
  const results = yield* allEnded(wanted.map(({ member, bytes, offset }) => member.write(bytes, offset)));
  const failed = wanted.filter(({ member }, index) => results[index].failed && member.device);
  if (failed.length === 0) return;
  const lacking = members.filter((member) => !member.current || failed.some((write) => write.member === member));
  if (lacking.length > tolerance) throw results[wanted.indexOf(failed[0])].outcome;
  for (const { member, offset, bytes } of failed) member.noteMissed(offset, bytes.length);
}

/** The error for a chunk that has lost more devices than it can do without. */
export function beyondRedundancy(code: string, chunk: Chunk, why: string, cause?: unknown): BtrfsError {
  const loss = `the ${chunk.profile.name} chunk at ${chunk.start} cannot do without so many devices`;
  return new BtrfsError(code, `${why}, and ${loss}`, { cause });
}
