import { alignUp, KiB, MiB } from '../../base/size.js';
import { fork } from '../../task/concurrency.js';
import type { Future } from '../../task/future.js';
import { currentMeter } from '../../task/scheduler.js';
import { orElse, type Task } from '../../task/task.js';
import type { Inode } from '../inode/inode.js';
import { ReadPlan } from './read-plan.js';

const BYTES_PER_MILLISECOND = 2 * MiB;
/** Stretches end at multiples of this, as compressed extents mostly do. */
const STRETCH_UNIT = 128 * KiB;
const STRETCHES_AHEAD = 4;
const MOST_STREAMS = 4;

/** A part of a file that was read ahead. */
interface Stretch {
  readonly start: number;
  readonly end: number;
  /** Nothing, if the read failed. */
  readonly bytes: Future<Uint8Array | undefined>;
  /** How many of them the reader has yet to get. */
  left: number;
}

/** `plan` is null if the read could not even be planned. */
function* fetchStretch(plan: ReadPlan | null | undefined, into: Uint8Array): Task<Uint8Array | undefined> {
  try {
    if (plan) yield* plan.run();
    return plan === null ? undefined : into;
  } catch {
    return undefined;
  }
}

/** One reader's way through a file, while that does not change. */
export class Stream {
  /** Every change to the file raises it, but for a write that is still in memory or under way. */
  private readonly sequence: number;
  /** How much it has read in sequence. */
  private length = 0;
  /** They follow each other without a gap. */
  private stretches: Stretch[] = [];
  /** The memory of a stretch that has been read. New memory costs more than the copy does. */
  private spare: Uint8Array | undefined = undefined;
  private lastRead = 0;

  constructor(
    readonly inode: Inode,
    /** Where its next read is expected. */
    public next: number,
  ) {
    this.sequence = inode.item.sequence;
  }

  isCurrent({ item }: Inode): boolean {
    return item.sequence === this.sequence && item.generation === this.inode.item.generation;
  }

  /**
   * Under the tree lock, starts reads until it is ahead by twice what it has read, up to what the device's latency
   * and the size of its reads call for. It never fails: the reader meets the same error when it gets there.
   */
  *readAhead(inode: Inode): Task<void> {
    const { fetcher } = inode.subvolume.tree.store;
    const wanted = Math.max(fetcher.delay * BYTES_PER_MILLISECOND, STRETCHES_AHEAD * this.lastRead);
    const window = Math.min(2 * this.length, wanted, fetcher.budget);
    const stretches = (this.stretches = this.stretches.filter(({ end }) => end > this.next));
    const goal = Math.min(inode.item.size, this.next + window);
    for (let start = stretches.at(-1)?.end ?? this.next; start < goal; start = stretches[stretches.length - 1].end) {
      const end = Math.min(alignUp(start + Math.ceil(window / STRETCHES_AHEAD), STRETCH_UNIT), inode.item.size);
      const into = this.spare?.length === end - start ? this.spare : new Uint8Array(end - start);
      this.spare = undefined;
      const plan = yield* orElse(ReadPlan.make(inode, into, start), () => null);
      const bytes = fork(fetchStretch(plan, into));
      currentMeter()?.include(bytes);
      stretches.push({ start, end, bytes, left: end - start });
    }
  }

  /** Moves on by one read, and copies what was asked for ahead to the first `count` bytes of `into`, unless it failed. */
  take(into: Uint8Array): { count: number; copied: Future<boolean> } {
    const { next } = this;
    const stop = next + into.length;
    this.next = stop;
    this.length += this.lastRead = into.length;
    const parts = this.stretches.filter(({ start, end }) => end > next && start < stop);
    const count = Math.min(stop, parts.at(-1)?.end ?? next) - next;
    return { count, copied: fork(this.copy(parts, into, next)) };
  }

  private *copy(parts: readonly Stretch[], into: Uint8Array, position: number): Task<boolean> {
    for (const stretch of parts) {
      const { start } = stretch;
      const data = yield* stretch.bytes;
      if (!data) return false;
      const part = data.subarray(Math.max(position - start, 0), position + into.length - start);
      into.set(part, Math.max(start - position, 0));
      if ((stretch.left -= part.length) === 0) this.spare = data;
    }
    return true;
  }
}

/** Notices the files that are read in sequence from a slow device. */
export class SequentialReads {
  private streams: Stream[] = [];

  clear(): void {
    this.streams = [];
  }

  /** Under the tree lock: the stream that a read continues, if it does. The caller must `take` at once. */
  follow(inode: Inode, start: number, length: number): Stream | undefined {
    const { subvolume, item, id } = inode;
    const { fetcher } = subvolume.tree.store;
    if (length === item.size) return undefined;
    const slow = fetcher.makesWait(length);
    if (!slow && this.streams.length === 0) return undefined;
    const known = this.streams.find((stream) => stream.next === start && stream.inode.is(inode));
    this.streams = slow ? this.streams.filter((stream) => stream !== known).slice(1 - MOST_STREAMS) : [];
    if (!slow || subvolume.pending.has(id) || subvolume.isBeingWritten(id)) return undefined;
    const stream = known?.isCurrent(inode) ? known : undefined;
    if (start + length < item.size) this.streams.push(stream ?? new Stream(inode, start + length));
    return stream;
  }
}
