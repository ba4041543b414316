import { unlessAborted } from '../../base/abort.js';
import { isDamage, throwIfAborted } from '../../base/errors.js';
import { host, type Timer } from '../../base/host-globals.js';
import type { Job } from '../../base/job.js';
import { allFinished, ignore } from '../../base/promises.js';
import { alignDown, MiB } from '../../base/size.js';
import type { FileState } from '../../files/state.js';
import { type Chunk, STRIPE_LENGTH, stripeSize } from '../../format/chunk.js';
import { readUsedBytes } from '../../space/block-groups.js';
import { ExpectedContents, seekExtent } from '../../space/expected-contents.js';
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
interface Leg {
  readonly chunk: Chunk;
  readonly stripe: number;
  readonly from: number;
  /** About how many bytes of it are in use and not yet done. */
  remaining: number;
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

  async run(): Promise<void> {
    const lanes = await this.plan();
    const run = async ([member, legs]: [Member, Leg[]]): Promise<void> => {
      try {
        await this.runLane(member, legs);
      } catch (error) {
        this.stopped = true;
        throw error;
      }
    };
    await allFinished([...lanes].map(run));
    throwIfAborted(this.options.signal);
    this.options.onProgress?.({ done: this.total, total: this.total });
  }

  /** Parity is checked a row at a time, so such a chunk falls to one of its devices alone. */
  private async plan(): Promise<Map<Member, Leg[]>> {
    const { volume } = this.transactions.store;
    const lanes = new Map<Member, Leg[]>([...this.positions.keys()].map((member) => [member, []]));
    const chunks = this.transactions.committedChunks.filter((chunk) => this.exists(chunk));
    const used = await this.inView(async (forest) => readUsedBytes((await forest.spaceTrees()).blockGroups, chunks));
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
    for (const legs of lanes.values()) legs.sort((first, second) => startOf(first) - startOf(second));
    return lanes;
  }

  private async runLane(member: Member, legs: readonly Leg[]): Promise<void> {
    const { signal, rate = Infinity } = this.options;
    const inFlight: Promise<() => void>[] = [];
    const drain = async (): Promise<void> => {
      while (inFlight.length > 0) (await inFlight.shift())?.();
    };
    let due = host.now();
    try {
      for (const leg of legs) {
        for (let from = await this.nextWindow(leg, leg.from); from < stripeSize(leg.chunk);) {
          const to = Math.min(from + this.windowSize, stripeSize(leg.chunk));
          if (inFlight.length === WINDOWS_IN_FLIGHT || rate < Infinity) (await inFlight.shift())?.();
          await (rate < Infinity ? sleep(due - host.now(), signal) : this.transactions.pacer.pace());
          if (this.stopped || signal?.aborted) return await drain();
          due = Math.max(due, host.now() - 1000 * LIMITED_WINDOW_SECONDS) + (1000 * (to - from)) / rate;
          const checking = this.check(member, leg, from, to).then((used) => () => this.advance(member, leg, to, used));
          checking.catch(ignore);
          inFlight.push(checking);
          from = await this.nextWindow(leg, to);
        }
      }
      await drain();
      this.positions.set(member, member.item.totalBytes);
    } finally {
      await Promise.allSettled(inFlight);
    }
  }

  private advance(member: Member, leg: Leg, to: number, used: number): void {
    const step = Math.min(used, leg.remaining);
    leg.remaining -= step;
    this.done += step;
    this.positions.set(member, startOf(leg) + to);
    this.options.onProgress?.({ done: this.done, total: this.total });
  }

  /** The offset in the stripe, from `from` on, of the next row with something in it. */
  private async nextWindow({ chunk }: Leg, from: number): Promise<number> {
    if (from >= stripeSize(chunk) || !this.exists(chunk)) return Infinity;
    const address = addressInStripe(chunk, 0, from);
    return this.inView(async (forest) => {
      try {
        const extent = await seekExtent(new Cursor((await forest.spaceTrees()).extent), address);
        if (!extent || extent.start >= chunk.end) return Infinity;
        return alignDown(offsetInStripe(chunk, Math.max(extent.start, address)), STRIPE_LENGTH);
      } catch (error) {
        // The window meets the same damage, and reports it.
        if (isDamage(error)) return from;
        throw error;
      }
    });
  }

  /** Gives the bytes in use. The view keeps them, and their chunk, from being reused meanwhile. */
  private check(member: Member, { chunk, stripe }: Leg, from: number, to: number): Promise<number> {
    const { volume } = this.transactions.store;
    return this.inView(async (forest) => {
      if (!this.exists(chunk)) return 0;
      let expected: ExpectedContents;
      try {
        const { extent, checksum } = await forest.spaceTrees();
        const [start, end] = [from, to].map((offset) => addressInStripe(chunk, 0, offset));
        expected = await ExpectedContents.load(extent, checksum, start, end);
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
      await (hasParity ? checkRows(window) : checkCopy(window));
      this.spareBuffers.push(buffer);
      return used;
    });
  }

  /** Between two views a chunk may be removed, and both its addresses and its stripes be given to others. */
  private exists(chunk: Chunk): boolean {
    return this.transactions.store.volume.chunks.find(chunk.start) === chunk;
  }

  private inView<R>(work: (forest: Forest) => Promise<R>): Promise<R> {
    const { store } = this.transactions;
    return this.transactions.withView(() => {
      // On a read-only mount the view may show a replayed log, whose tree blocks are on no device.
      if (this.forest?.superblock.generation !== store.volume.superblock.generation)
        this.forest = new Forest(store, store.volume.superblock);
      return work(this.forest);
    });
  }
}

function startOf({ chunk, stripe }: Leg): number {
  return chunk.stripes[stripe].offset;
}

/** Ends early if the signal fires. */
async function sleep(milliseconds: number, signal: AbortSignal | undefined): Promise<void> {
  let timer: Timer | undefined;
  await unlessAborted(
    new Promise<void>((wake) => (timer = host.setTimeout(wake, Math.max(milliseconds, 0)))),
    signal,
  ).catch(ignore);
  host.clearTimeout(timer);
}
