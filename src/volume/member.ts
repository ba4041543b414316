import { NO_BYTES } from '../base/bytes.js';
import { BtrfsError, reasonOf, StorageFullError } from '../base/errors.js';
import { host } from '../base/host-globals.js';
import { RangeSet } from '../base/range-set.js';
import { MiB } from '../base/size.js';
import { formatUuid } from '../base/uuid.js';
import type { BlockDevice } from '../device/block-device.js';
import type { DeviceItem } from '../format/device-item.js';
import { decodeDeviceStats, type DeviceErrors } from '../format/device-stats.js';
import { allDone, fork, untilEnded } from '../task/concurrency.js';
import { flushDevice, readDevice, writeDevice } from '../task/device-requests.js';
import { Fifo } from '../task/fifo.js';
import { Future } from '../task/future.js';
import { currentFiber } from '../task/scheduler.js';
import { DONE, type Task } from '../task/task.js';
import { ReadDelay } from './read-delay.js';

export const DEFAULT_QUEUE_DEPTH = 64;
/** Beyond this, the record of failed writes gives way to distrust of the whole device. */
const MOST_MISSED_BYTES = 64 * MiB;
/** After this many failures in a row, reads go to a mirror first, until a request succeeds. */
const MOST_FAILURES = 3;
/** The weight of the latest read in a device's response time. */
const LATENCY_WEIGHT = 0.25;

/** What all the devices of a volume obey. */
export interface QueueSettings {
  /** The most reads and writes in flight on one device. */
  depth: number;
  /** Whether reads are timed. */
  timed: boolean;
}

/** Turns whatever a device threw into one of our errors. */
export function deviceError(what: string, cause: unknown): BtrfsError {
  const { code, path } = (cause ?? {}) as { code?: string; path?: string };
  const reason = `${what} failed: ${reasonOf(cause)}`;
  if (code !== 'ENOSPC' && code !== 'EDQUOT' && code !== 'EFBIG') return new BtrfsError('EIO', reason, { cause });
  const storage = path === undefined ? 'the storage under the device' : `the host's file '${path}'`;
  return new StorageFullError(code, `${storage} can take no more data, so ${reason}`, { cause });
}

/** One device of a mounted volume, and what is known of its health. */
export class Member {
  /** It belongs to the volume that this one was sprouted from, and is never written. */
  seed = false;
  /** The generation of its superblock. For a missing device, the highest that it can have. */
  generation = 0;
  /** Not 0 if it lacks writes that the others have. It rises with each new loss, and only a scrub clears it. */
  staleness = 0;
  /** A write has failed since the last commit. */
  failedSinceCommit = false;
  /** It lacks the superblock of the last fsync, and at the next mount its older log could pass for the newest. */
  missedLog = false;
  /** The first superblock as this mount last wrote it. */
  lastSuperblock: Uint8Array | undefined = undefined;
  /** No new chunk reaches past this offset, so 0 keeps the whole device out of placement. */
  placementLimit = Infinity;
  /** The device that is to take its place, which gets every write too. */
  replacement: Member | undefined = undefined;
  readonly errors: DeviceErrors = decodeDeviceStats(NO_BYTES);
  /** Whether `errors` differs from what the device tree holds. */
  errorsChanged = false;
  /** Reads and writes, those that wait for their turn included. */
  requests = 0;
  /** Milliseconds for a read, as a moving average, while reads are timed. */
  latency = 0;
  readonly delay = new ReadDelay();
  private failures = 0;
  private running = 0;
  private readonly waiting = new Fifo<Future<void>>();
  /** The offsets whose last write failed. */
  private missed: RangeSet | undefined = undefined;
  private unflushed = false;
  private busyBefore = 0;
  private busySince = 0;
  private flushing: Future<void> | undefined = undefined;

  constructor(
    /** Absent while the device is missing. */
    public device: BlockDevice | undefined,
    public item: DeviceItem,
    private readonly queue: QueueSettings = { depth: DEFAULT_QUEUE_DEPTH, timed: false },
  ) {}

  get name(): string {
    return `device ${this.item.id} (UUID ${formatUuid(this.item.uuid)})`;
  }

  /** The milliseconds during which it has had a read or a write. */
  get busyTime(): number {
    return this.busyBefore + (this.requests > 0 ? host.now() - this.busySince : 0);
  }

  /** Whether it is present, and has had every commit. */
  get current(): boolean {
    return this.device !== undefined && this.staleness === 0;
  }

  /** Whether its counters show a write or a flush that failed, at any time. */
  get lostWrites(): boolean {
    return this.errors.write + this.errors.flush > 0;
  }

  /** Whether it lacks some writes that the others took during this mount. */
  get lacksWrites(): boolean {
    return this.missed !== undefined && this.missed.size > 0;
  }

  /** Whether its last few requests have all failed. */
  get unresponsive(): boolean {
    return this.failures >= MOST_FAILURES;
  }

  /** Whether it is present, and not known to lack a write to this range. */
  holds(offset: number, length: number): boolean {
    return this.current && !this.missed?.overlaps(offset, offset + length);
  }

  count(kind: keyof DeviceErrors): void {
    this.errors[kind]++;
    this.errorsChanged = true;
  }

  markStale(): void {
    this.staleness++;
    this.missed = undefined;
  }

  /** Notes that the other devices have a write which this one lacks. */
  noteMissed(offset: number, length: number): void {
    if (!this.device) return;
    if (this.staleness > 0) return this.markStale();
    (this.missed ??= new RangeSet()).add(offset, offset + length);
    if (this.missed.size > MOST_MISSED_BYTES) this.markStale();
  }

  /** Puts the finished replacement in the place of its device. */
  takeOver(replacement: Member): void {
    this.device = replacement.device;
    this.replacement = this.missed = undefined;
    this.failedSinceCommit = this.missedLog = false;
    this.staleness = this.latency = this.failures = 0;
    this.unflushed = this.errorsChanged = true;
    Object.assign(this.errors, replacement.errors);
  }

  *read(into: Uint8Array, offset: number): Task<void> {
    const { device } = this;
    if (!device) throw this.absence();
    yield* this.enter();
    const { scheduler } = currentFiber();
    const start = this.queue.timed ? scheduler.now() : undefined;
    try {
      this.delay.record(into.length, yield* readDevice(device, into, offset));
      if (start !== undefined)
        this.latency += (scheduler.now() - start - this.latency) * (this.latency ? LATENCY_WEIGHT : 1);
      this.failures = 0;
    } catch (cause) {
      this.failures++;
      this.count('read');
      throw deviceError(`reading ${into.length} bytes at ${offset} of device ${this.item.id}`, cause);
    } finally {
      this.leave();
    }
  }

  /** A failure of the replacement is not the caller's: the replacing finds it in the counters. */
  write(data: Uint8Array, offset: number): Task<void> {
    const own = this.writeOwn(data, offset);
    return this.replacement ? allDone([own, untilEnded(this.replacement.write(data, offset))]) : own;
  }

  *flush(): Task<void> {
    // A flush that is under way may cover the caller's writes.
    while (this.flushing?.pending) yield* this.flushing;
    if (!this.unflushed || !this.device) return;
    this.unflushed = false;
    yield* (this.flushing = fork(this.flushNow(this.device)));
  }

  /** The error for a request to a missing device. */
  absence(): BtrfsError {
    return new BtrfsError('EIO', `${this.name} is missing`);
  }

  /** Leaves the replacement out. That must have no superblock until it is complete. */
  *writeOwn(data: Uint8Array, offset: number): Task<void> {
    const { device } = this;
    if (!device) throw this.absence();
    if (this.seed) throw new BtrfsError('EROFS', `${this.name} is a seed device, and is never written`);
    yield* this.enter();
    try {
      yield* writeDevice(device, data, offset);
      this.failures = 0;
      this.unflushed = true;
      this.missed?.remove(offset, offset + data.length);
    } catch (cause) {
      this.failures++;
      this.count('write');
      this.failedSinceCommit = true;
      throw deviceError(`writing ${data.length} bytes at ${offset} of device ${this.item.id}`, cause);
    } finally {
      this.leave();
    }
  }

  private *flushNow(device: BlockDevice): Task<void> {
    try {
      yield* flushDevice(device);
    } catch (cause) {
      this.count('flush');
      throw deviceError(`flushing device ${this.item.id}`, cause);
    }
  }

  private enter(): Task<void> {
    if (this.requests++ === 0) this.busySince = host.now();
    if (this.running < this.queue.depth) return (this.running++, DONE);
    const turn = new Future<void>();
    this.waiting.push(turn);
    return turn;
  }

  private leave(): void {
    if (--this.requests === 0) this.busyBefore += host.now() - this.busySince;
    for (this.running--; this.running < this.queue.depth && this.waiting.length > 0; this.running++) {
      this.waiting.shift()?.resolve();
    }
  }
}
