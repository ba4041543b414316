import { isDamage, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import type { Range } from '../../base/range-list.js';
import { alignDown, MiB } from '../../base/size.js';
import type { FileState } from '../../files/state.js';
import { type Chunk, STRIPE_LENGTH, stripeSize } from '../../format/chunk.js';
import { readUsedBytes } from '../../space/block-groups.js';
import { ExpectedContents, seekExtent } from '../../space/expected-contents.js';
import { all, allEnded, fork, unlessAborted, untilEnded } from '../../task/concurrency.js';
import type { Future } from '../../task/future.js';
import { reportProgress } from '../../task/progress.js';
import { pace, type Scheduler } from '../../task/scheduler.js';
import { ready, type Task } from '../../task/task.js';
import { Forest } from '../../transaction/forest.js';
import type { Transactions } from '../../transaction/transactions.js';
import { Cursor } from '../../tree/cursor.js';
import type { Member } from '../../volume/member.js';
import { addressInStripe, dataColumns, offsetInStripe } from '../../volume/stripe-map.js';
import { checkCopy } from './copy-check.js';
import { checkRows } from './row-check.js';
import type { Findings } from './window.js';

const WINDOW = MiB;
/** The windows of one device that are read ahead of the one that is being verified, plus that one. */
const WINDOWS_IN_FLIGHT = 4;
/** Under a rate limit, a window is at most this many seconds' worth. */
const LIMITED_WINDOW_SECONDS = 0.1;

export interface SweepOptions extends Job {
  /** The most bytes a second, for each device. */
  readonly rate?: number;
}

/** The rest of one stripe. */
interface StripeRemainder {
  readonly chunk: Chunk;
  readonly stripe: number;
  readonly from: number;
  /** About how many bytes of it are in use and not yet done. */
  remaining: number;
}

/** A window that is being checked. */
interface WindowCheck {
  readonly remainder: StripeRemainder;
  /** Where it ends in the stripe. */
  readonly to: number;
  readonly used: Future<number>;
}

/** Goes through what some devices have in use, each in the order of its offsets, and all at the same time. */
export class Sweep {
  private done = 0;
  private total = 0;
  private stopped = false;
  private forest?: Forest;
  private readonly windowSize: number;
  private readonly spareBuffers: Uint8Array[] = [];

  constructor(
    private readonly transactions: Transactions<FileState>,
    /** The devices. All before each one's position has been done, also when the sweep fails. */
    private readonly positions: Map<Member, number>,
    private readonly findings: Findings,
    private readonly options: SweepOptions,
  ) {
    const limited = alignDown((options.rate ?? Infinity) * LIMITED_WINDOW_SECONDS, STRIPE_LENGTH);
    this.windowSize = Math.max(STRIPE_LENGTH, limited < WINDOW ? limited : WINDOW);
  }

  *run(): Task<void> {
    const lanes = yield* this.plan();
    yield* all([...lanes].map(([member, remainders]) => this.sweepDevice(member, remainders)));
    throwIfAborted(this.options.signal);
    yield* reportProgress(this.options, this.total, this.total);
  }

  /** Parity is checked a row at a time, so such a chunk falls to one of its devices alone. */
  private *plan(): Task<Map<Member, StripeRemainder[]>> {
    const { volume } = this.transactions.store;
    const lanes = new Map<Member, StripeRemainder[]>([...this.positions.keys()].map((member) => [member, []]));
    const chunks = this.transactions.committedChunks.filter((chunk) => this.exists(chunk));
    const used = yield* this.inView((forest) => usedBytesOf(forest, chunks));
    chunks.forEach((chunk, index) => {
      const swept = chunk.stripes.filter(({ deviceId }) => lanes.has(volume.member(deviceId)));
      const lowest = Math.min(...swept.map(({ deviceId }) => deviceId));
      const hasParity = chunk.profile.parity > 0;
      for (const place of swept.filter(({ deviceId }) => !hasParity || deviceId === lowest)) {
        const member = volume.member(place.deviceId);
        const from = alignDown(Math.max((this.positions.get(member) ?? 0) - place.offset, 0), STRIPE_LENGTH);
        const share = (1 - from / stripeSize(chunk)) / (hasParity ? 1 : dataColumns(chunk));
        if (share <= 0) continue;
        const remaining = Math.ceil(used[index] * share);
        lanes.get(member)?.push({ chunk, stripe: chunk.stripes.indexOf(place), from, remaining });
        this.total += remaining;
      }
    });
    for (const remainders of lanes.values()) remainders.sort((first, second) => startOf(first) - startOf(second));
    return lanes;
  }

  private *sweepDevice(member: Member, remainders: readonly StripeRemainder[]): Task<void> {
    const { signal, rate = Infinity } = this.options;
    const { scheduler } = this.transactions;
    const inFlight: WindowCheck[] = [];
    let due = scheduler.now();
    try {
      for (const remainder of remainders) {
        for (let from = yield* this.nextWindow(remainder, remainder.from); from < stripeSize(remainder.chunk);) {
          const to = Math.min(from + this.windowSize, stripeSize(remainder.chunk));
          yield* this.finishChecks(member, inFlight, rate < Infinity ? 0 : WINDOWS_IN_FLIGHT - 1);
          yield* rate < Infinity ? sleep(scheduler, due - scheduler.now(), signal) : pace();
          if (this.stopped || signal?.aborted) return yield* this.finishChecks(member, inFlight, 0);
          due = Math.max(due, scheduler.now() - 1000 * LIMITED_WINDOW_SECONDS) + (1000 * (to - from)) / rate;
          const range = { start: from, end: to };
          inFlight.push({
            remainder,
            to,
            used: fork(this.inView((forest) => this.check(forest, member, remainder, range))),
          });
          from = yield* this.nextWindow(remainder, to);
        }
      }
      yield* this.finishChecks(member, inFlight, 0);
      this.positions.set(member, member.item.totalBytes);
    } catch (error) {
      this.stopped = true;
      yield* allEnded(inFlight.map(({ used }) => used));
      throw error;
    }
  }

  /** Counts the oldest checks as done, in order, until only `keep` are left. */
  private *finishChecks(member: Member, inFlight: WindowCheck[], keep: number): Task<void> {
    while (inFlight.length > keep) {
      const { remainder, to, used } = inFlight.shift() as WindowCheck;
      const step = Math.min(yield* used, remainder.remaining);
      remainder.remaining -= step;
      this.done += step;
      this.positions.set(member, startOf(remainder) + to);
      yield* reportProgress(this.options, this.done, this.total);
    }
  }

  /** The offset in the stripe, from `from` on, of the next row with something in it. */
  private nextWindow({ chunk }: StripeRemainder, from: number): Task<number> {
    if (from >= stripeSize(chunk) || !this.exists(chunk)) return ready(Infinity);
    return this.inView((forest) => nextUsedRow(forest, chunk, from));
  }

  /** Gives the bytes in use. The caller's view keeps them, and their chunk, from being reused meanwhile. */
  private *check(
    forest: Forest,
    member: Member,
    { chunk, stripe }: StripeRemainder,
    { start: from, end: to }: Range,
  ): Task<number> {
    const { volume } = this.transactions.store;
    if (!this.exists(chunk)) return 0;
    let expected: ExpectedContents;
    try {
      const { extent, checksum } = yield* forest.spaceTrees();
      const [start, end] = [from, to].map((offset) => addressInStripe(chunk, 0, offset));
      expected = yield* ExpectedContents.load(extent, checksum, start, end);
    } catch (error) {
      if (!isDamage(error)) throw error;
      this.findings.skipped(member, to - from, error);
      return 0;
    }
    const hasParity = chunk.profile.parity > 0;
    const size = this.windowSize * (hasParity ? chunk.stripes.length : 1);
    const spare = this.spareBuffers.pop();
    const buffer = spare && spare.length >= size ? spare : new Uint8Array(size);
    let used = 0;
    const checked: Findings['checked'] = (device, length, summed) => {
      used += length;
      this.findings.checked(device, length, summed);
    };
    const window = { volume, chunk, stripe, from, to, expected, buffer, findings: { ...this.findings, checked } };
    yield* hasParity ? checkRows(window) : checkCopy(window);
    this.spareBuffers.push(buffer);
    return used;
  }

  /** Between two views a chunk may be removed, and both its addresses and its stripes be given to others. */
  private exists(chunk: Chunk): boolean {
    return this.transactions.store.volume.chunks.find(chunk.start) === chunk;
  }

  private inView<R>(work: (forest: Forest) => Task<R>): Task<R> {
    const { store } = this.transactions;
    return this.transactions.withView(() => {
      // On a read-only mount the view may show a replayed log, whose tree blocks are on no device.
      if (this.forest?.superblock.generation !== store.volume.superblock.generation)
        this.forest = new Forest(store, store.volume.superblock);
      return work(this.forest);
    });
  }
}

function startOf({ chunk, stripe }: StripeRemainder): number {
  return chunk.stripes[stripe].offset;
}

function* usedBytesOf(forest: Forest, chunks: readonly Chunk[]): Task<number[]> {
  return yield* readUsedBytes((yield* forest.spaceTrees()).blockGroups, chunks);
}

function* nextUsedRow(forest: Forest, chunk: Chunk, from: number): Task<number> {
  const address = addressInStripe(chunk, 0, from);
  try {
    const extent = yield* seekExtent(new Cursor((yield* forest.spaceTrees()).extent), address);
    if (!extent || extent.start >= chunk.end) return Infinity;
    return alignDown(offsetInStripe(chunk, Math.max(extent.start, address)), STRIPE_LENGTH);
  } catch (error) {
    // The window meets the same damage, and reports it.
    if (isDamage(error)) return from;
    throw error;
  }
}

/** Ends early if the signal fires. */
function* sleep(scheduler: Scheduler, milliseconds: number, signal: AbortSignal | undefined): Task<void> {
  const sleeping = scheduler.sleep(milliseconds);
  yield* untilEnded(unlessAborted(sleeping, signal));
  // This cancels the timer, which would keep the process alive.
  sleeping.resolve();
}
