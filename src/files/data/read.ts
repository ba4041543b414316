import { allFinished, andThen, type MaybePromise } from '../../base/promises.js';
import type { RangeClaim } from '../../task/range-lock.js';
import { InodeFlag } from '../../format/inode-item.js';

import type { Inode } from '../inode/inode.js';
import type { FileAccess, FileState } from '../state.js';
import { ReadPlan } from './read-plan.js';
import type { Stream } from './sequential-reads.js';

/** Finds the file that a call is about. It may run more than once. */
export type InodeFinder = (state: FileState) => MaybePromise<Inode>;

interface PlannedRead {
  readonly data: Uint8Array;
  readonly plan: ReadPlan | undefined;
  /** Tells whether the part that was read ahead came. */
  readonly copied: Promise<boolean> | undefined;
}

const MUST_WAIT = Symbol('must wait');

/**
 * Runs `work` on a file under the tree lock, and then `finish` outside it, once no writer holds `[start, end)`. Writers
 * lock ranges only for writes that take several steps or go in place, so most calls need no claim of their own.
 */
export async function inspectFile<T>(
  access: FileAccess,
  find: InodeFinder,
  start: number,
  end: number,
  work: (inode: Inode) => MaybePromise<T>,
  finish?: (result: T) => MaybePromise<void>,
): Promise<T> {
  let locked: { inode: Inode; claim: RangeClaim } | undefined;
  const unlock = (): void => locked?.inode.subvolume.unlockRange(locked.inode.id, locked.claim);
  const attemptOn = (inode: Inode): MaybePromise<T | typeof MUST_WAIT> => {
    const { subvolume, id } = inode;
    if (!locked?.inode.is(inode)) {
      unlock();
      const needed = subvolume.isLocked(id) || (finish !== undefined && inode.has(InodeFlag.NODATACOW));
      locked = needed ? { inode, claim: subvolume.lockRange(id, start, end, false) } : undefined;
    }
    return locked?.claim.waiting ? MUST_WAIT : work(inode);
  };
  const attempt = (state: FileState): MaybePromise<T | typeof MUST_WAIT> => andThen(find(state), attemptOn);
  try {
    for (;;) {
      const result = await access.read(attempt);
      if (result === MUST_WAIT) await locked?.claim.waiting;
      else {
        const finishing = finish?.(result);
        if (finishing) await finishing;
        return result;
      }
    }
  } finally {
    unlock();
  }
}

async function planInStream(stream: Stream, inode: Inode, data: Uint8Array, position: number): Promise<PlannedRead> {
  const { count, copied } = stream.take(data);
  try {
    const plan = count < data.length ? await ReadPlan.make(inode, data.subarray(count), position + count) : undefined;
    await stream.readAhead(inode);
    return { data, plan, copied };
  } catch (error) {
    await copied;
    throw error;
  }
}

/**
 * Reads up to `length` bytes from `position`, as one moment saw them. `buffer` is told how many the file has there,
 * and gives exactly that much memory, which is returned filled.
 */
export async function readData(
  access: FileAccess,
  find: InodeFinder,
  position: number,
  length: number,
  buffer: (count: number) => Uint8Array,
): Promise<Uint8Array> {
  const planRead = (inode: Inode): MaybePromise<PlannedRead> => {
    inode.requireFile();
    const data = buffer(Math.max(0, Math.min(length, inode.item.size - position)));
    if (data.length === 0) return { data, plan: undefined, copied: undefined };
    inode.subvolume.state.services.heat?.note(inode.subvolume.id, inode.id, position, data.length, false);
    const stream = inode.subvolume.state.sequentialReads.follow(inode, position, data.length);
    if (stream) return planInStream(stream, inode, data, position);
    return andThen(ReadPlan.make(inode, data, position), (plan) => ({ data, plan, copied: undefined }));
  };
  const fetch = ({ plan, copied }: PlannedRead): Promise<void> | undefined =>
    copied && plan ? allFinished([plan.run(), copied]) : plan?.run();
  const { data, copied } = await inspectFile(access, find, position, position + length, planRead, fetch);
  if (!copied || (await copied)) return data;
  // What failed may lie beyond this read.
  return readData(access, find, position, data.length, (count) => data.subarray(0, count));
}
