import type { Range } from '../../base/range-list.js';
import { RangeSet } from '../../base/range-set.js';
import { GiB, MiB } from '../../base/size.js';
import type { FileState, Writer } from '../../files/state.js';
import type { Chunk } from '../../format/chunk.js';
import { forEachLimited } from '../../task/concurrency.js';
import { discardOnDevice } from '../../task/device-requests.js';
import { unmetered } from '../../task/scheduler.js';
import { orElse, type Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { deviceError, type Member } from '../../volume/member.js';
import { addFree, Places, takesDiscards } from './free-places.js';

/** In the background, a turn comes this often and takes at most so many ranges and bytes. */
const TURN_MILLISECONDS = 100;
const RANGES_PER_TURN = 100;
const BYTES_PER_TURN = GiB;
const LARGEST_REQUEST = 64 * MiB;
const REQUESTS_IN_FLIGHT = 4;
/** Beyond this many ranges, all the free space of a chunk is noted in their place. */
const MOST_RANGES_IN_CHUNK = 4096;

/** Tells the devices of space that is free. It works between writers, so nothing is allocated under it. */
export class Discarder {
  /** The bytes of the devices that it has discarded. */
  discarded = 0;
  private readonly pending = new Map<Chunk, { ranges: RangeSet; added: number }>();
  private knownChunks: readonly Chunk[] = [];
  private cancelTimer?: () => void;

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly enabled: () => boolean,
  ) {}

  /** The bytes of addresses that wait for their turn. */
  get waiting(): number {
    return [...this.pending.values()].reduce((total, { ranges }) => total + ranges.size, 0);
  }

  /** A commit has freed this space, and nothing reads it any longer. */
  noteFreed(freed: RangeSet): void {
    if (!this.active) return;
    const { chunks } = this.transactions.store.volume;
    for (const { start, end } of freed.ranges()) {
      for (let chunk = chunks.find(start); chunk && chunk.start < end; chunk = chunks.find(chunk.end)) {
        this.note(chunk, Math.max(start, chunk.start), Math.min(end, chunk.end));
      }
    }
  }

  /** Notes the chunks that the commit has removed. */
  noteCommitted(): void {
    const { committedChunks } = this.transactions;
    if (committedChunks === this.knownChunks) return;
    const kept = new Set(committedChunks);
    if (this.active)
      for (const chunk of this.knownChunks) if (!kept.has(chunk)) this.note(chunk, chunk.start, chunk.end);
    this.knownChunks = committedChunks;
  }

  /** Commits, and discards all that waits. */
  *finish(writer: Writer): Task<void> {
    if (!this.active) return;
    yield* writer.commit();
    while (this.pending.size > 0) yield* this.turn(writer);
    this.cancelTimer?.();
    this.cancelTimer = undefined;
  }

  /** Discards the places that `gather` adds, and gives their bytes. */
  *discard(writer: Writer, gather: (places: Places) => Task<void>, minLength: number): Task<number> {
    // Data that is on its way takes space without holding any lock.
    yield* writer.unlocked(writer.state.writeback.drain());
    const places = new Places();
    yield* gather(places);
    const before = this.discarded;
    const wanted = places.list().filter(({ start, end }) => end - start >= minLength);
    yield* writer.unlocked(forEachLimited(wanted, REQUESTS_IN_FLIGHT, (place) => this.discardPlace(place)));
    return this.discarded - before;
  }

  private *discardPlace({ member: { device, item }, start, end }: Range & { member: Member }): Task<void> {
    for (let at = start; device && at < end; at += LARGEST_REQUEST) {
      const length = Math.min(end - at, LARGEST_REQUEST);
      try {
        yield* discardOnDevice(device, at, length);
      } catch (cause) {
        throw deviceError(`discarding ${length} bytes at ${at} of device ${item.id}`, cause);
      }
      this.discarded += length;
    }
  }

  private get active(): boolean {
    const { store, scheduler } = this.transactions;
    return this.enabled() && [...store.volume.members.values()].some((member) => takesDiscards(member, scheduler));
  }

  private note(chunk: Chunk, start: number, end: number): void {
    let entry = this.pending.get(chunk);
    if (!entry) this.pending.set(chunk, (entry = { ranges: new RangeSet(), added: 0 }));
    if (++entry.added > MOST_RANGES_IN_CHUNK) entry.ranges.add(chunk.start, chunk.end);
    else entry.ranges.add(start, end);
    this.schedule();
  }

  private schedule(): void {
    const { scheduler } = this.transactions;
    this.cancelTimer ??= scheduler.startTimer(
      () => scheduler.background(unmetered(this.onTimer()), this.report),
      TURN_MILLISECONDS,
    );
  }

  private *onTimer(): Task<void> {
    const { transactions } = this;
    this.cancelTimer?.();
    const turn = (writer: Writer): Task<unknown> => this.turn(writer);
    if (this.active) yield* orElse(transactions.write(turn, { patient: true }), this.report);
    this.cancelTimer = undefined;
    if (!transactions.isWritable || !this.active) this.pending.clear();
    if (this.pending.size > 0) this.schedule();
  }

  /** A discard is only a hint, so its failure is reported and fails no call. */
  private turn(writer: Writer): Task<unknown> {
    return orElse(
      this.discard(writer, (places) => this.takePending(writer, places), 0),
      this.report,
    );
  }

  private *takePending(writer: Writer, places: Places): Task<void> {
    let [rangesLeft, bytesLeft] = [RANGES_PER_TURN, BYTES_PER_TURN];
    for (const [chunk, { ranges }] of this.pending) {
      const taken: Range[] = [];
      for (let next = ranges.from(0); next && rangesLeft > 0 && bytesLeft > 0; next = ranges.from(0), rangesLeft--) {
        taken.push({ ...next });
        bytesLeft -= ranges.remove(next.start, next.end);
      }
      if (ranges.size === 0) this.pending.delete(chunk);
      if (taken.length === 0) return;
      yield* addFree(places, writer.space, chunk, taken);
    }
  }

  private readonly report = (error: unknown): void => this.transactions.background.report('a discard', error);
}
