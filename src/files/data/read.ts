import { InodeFlag } from '../../format/inode-item.js';
import { allDone } from '../../task/concurrency.js';
import type { Future } from '../../task/future.js';
import type { RangeClaim } from '../../task/range-lock.js';
import { DONE, type Task } from '../../task/task.js';
import type { Access } from '../../transaction/access.js';
import type { Inode } from '../inode/inode.js';
import { ReadPlan } from './read-plan.js';
import type { Stream } from './sequential-reads.js';
import type { DataState } from './state.js';

/** Finds the file that a call is about. It may run more than once. */
export type InodeFinder<S> = (state: S) => Task<Inode>;

interface PlannedRead {
  readonly data: Uint8Array;
  readonly plan: ReadPlan | undefined;
  /** Tells whether the part that was read ahead came. */
  readonly copied: Future<boolean> | undefined;
}

/** One call of `inspectFile`. */
interface Inspection<S, T> {
  readonly find: InodeFinder<S>;
  readonly start: number;
  readonly end: number;
  readonly work: (inode: Inode, state: S) => Task<T>;
  /** Whether it goes on to read data, which a write in place could change. */
  readonly readsData: boolean;
  locked: { readonly inode: Inode; readonly claim: RangeClaim } | undefined;
}

const MUST_WAIT = Symbol('must wait');

function unlock({ locked }: Pick<Inspection<never, unknown>, 'locked'>): void {
  locked?.inode.subvolume.unlockRange(locked.inode.id, locked.claim);
}

function* attempt<S, T>(state: S, call: Inspection<S, T>): Task<T | typeof MUST_WAIT> {
  const inode = yield* call.find(state);
  const { subvolume, id } = inode;
  if (!call.locked?.inode.is(inode)) {
    unlock(call);
    const needed = subvolume.isLocked(id) || (call.readsData && inode.has(InodeFlag.NODATACOW));
    call.locked = needed ? { inode, claim: subvolume.lockRange(id, call.start, call.end, false) } : undefined;
  }
  return call.locked?.claim.waiting ? MUST_WAIT : yield* call.work(inode, state);
}

/**
 * Runs `work` on a file under the tree lock, and then `finish` outside it, once no writer holds `[start, end)`. Writers
 * lock ranges only for writes that take several steps or go in place, so most calls need no claim of their own.
 */
export function* inspectFile<S, T>(
  access: Access<S>,
  find: InodeFinder<S>,
  start: number,
  end: number,
  work: (inode: Inode, state: S) => Task<T>,
  finish?: (result: T) => Task<void>,
): Task<T> {
  const call: Inspection<S, T> = { find, start, end, work, readsData: finish !== undefined, locked: undefined };
  try {
    for (;;) {
      const result = yield* access.read((state) => attempt(state, call));
      if (result !== MUST_WAIT) {
        if (finish) yield* finish(result);
        return result;
      }
      yield* call.locked?.claim.waiting ?? DONE;
    }
  } finally {
    unlock(call);
  }
}

function* planInStream(stream: Stream, inode: Inode, data: Uint8Array, position: number): Task<PlannedRead> {
  const { count, copied } = stream.take(data);
  try {
    const plan = count < data.length ? yield* ReadPlan.make(inode, data.subarray(count), position + count) : undefined;
    yield* stream.readAhead(inode);
    return { data, plan, copied };
  } catch (error) {
    yield* copied;
    throw error;
  }
}

function* planRead(
  state: DataState,
  inode: Inode,
  position: number,
  length: number,
  buffer: (count: number) => Uint8Array,
): Task<PlannedRead> {
  inode.requireFile();
  const data = buffer(Math.max(0, Math.min(length, inode.item.size - position)));
  if (data.length === 0) return { data, plan: undefined, copied: undefined };
  state.services.heat?.note(inode.subvolume.id, inode.id, position, data.length, false);
  const stream = state.sequentialReads.follow(inode, position, data.length);
  if (stream) return yield* planInStream(stream, inode, data, position);
  return { data, plan: yield* ReadPlan.make(inode, data, position), copied: undefined };
}

function fetchPlanned({ plan, copied }: PlannedRead): Task<void> {
  if (!plan) return DONE;
  return copied ? allDone([plan.run(), copied]) : plan.run();
}

/**
 * Reads up to `length` bytes from `position`, as one moment saw them. `buffer` is told how many the file has there,
 * and gives exactly that much memory, which is returned filled.
 */
export function* readData<S extends DataState>(
  access: Access<S>,
  find: InodeFinder<S>,
  position: number,
  length: number,
  buffer: (count: number) => Uint8Array,
): Task<Uint8Array> {
  const plan = (inode: Inode, state: S): Task<PlannedRead> => planRead(state, inode, position, length, buffer);
  const { data, copied } = yield* inspectFile(access, find, position, position + length, plan, fetchPlanned);
  if (!copied || (yield* copied)) return data;
  // What failed may lie beyond this read.
  return yield* readData(access, find, position, data.length, (count) => data.subarray(0, count));
}
