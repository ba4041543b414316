import { BtrfsError } from '../base/errors.js';
import { SeededRandom } from '../base/random.js';
import { parseSize, type Size } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { checkRange, checkSectors, DEVICE_SECTOR } from '../device/requests.js';
import { type ByteRange, SparseBytes } from '../device/sparse-bytes.js';
import { ATOMIC_BLOCK, type Change, DiskContents, type Survival, tear, type Write } from './disk-contents.js';
import { type Fault, FaultPlan, type FaultRates, FAULTS, type FaultTarget, type RequestKind } from './fault-plan.js';
import { type Circuit, circuitOf, PowerSupply } from './power-supply.js';

/** How a {@link SimulatedDisk} behaves. By default it has no fault and completes each request at once. @public */
export interface SimulatedDiskOptions {
  /** Decides every fault, delay and crash. 0 by default. */
  seed?: number;
  /** Give several disks one supply, and they lose power together. */
  power?: PowerSupply;
  /** Faults that strike at random. */
  faults?: FaultRates;
  /** Whether requests in flight complete in a random order. */
  reorder?: boolean;
  /** The milliseconds that a request takes; with `reorder`, on average. */
  latency?: number;
}

/** What outlasts a power cut. @public */
export interface CrashOptions {
  /** `'random'` by default. */
  keep?: Survival;
  /** Each number gives another random outcome of the same cut. 0 by default. */
  variant?: number;
}

/** The requests that a {@link SimulatedDisk} has been given, failed ones included. @public */
export interface RequestCounts {
  /** Calls of `read`. */
  reads: number;
  /** Calls of `write`. */
  writes: number;
  /** Calls of `flush`. */
  flushes: number;
  /** Calls of `discard`. */
  discards: number;
  /** The sum of the reads' lengths. */
  bytesRead: number;
  /** The sum of the writes' lengths. */
  bytesWritten: number;
  /** The most requests that were in flight at once. */
  mostInFlight: number;
}

/** The part of a disk that decides what a power cut leaves of it. */
export interface DiskState {
  readonly seed: number;
  /** Its place on its supply, which makes disks with one seed differ. */
  readonly slot: number;
  contents: DiskContents;
}

/** Hears of each change to a disk, and of each moment at which the power could go. */
export interface DiskObserver {
  changed(change: Change): void;
  reached(kind: Exclude<RequestKind, 'read'>): void;
}

/** The inside of a disk, for the simulator's own use. */
export let insideOf: (disk: SimulatedDisk) => { state: DiskState; observers: Set<DiskObserver> };

/** The disk that a power cut after `operations` operations leaves. */
export function restart(
  state: DiskState,
  operations: number,
  options: CrashOptions & SimulatedDiskOptions,
): SimulatedDisk {
  const { keep = 'random', variant = 0 } = options;
  if (!['random', 'none', 'all'].includes(keep)) {
    throw new BtrfsError('EINVAL', `keep must be 'random', 'none' or 'all', not '${keep}'`);
  }
  const random = new SeededRandom(state.seed, state.slot, operations, variant);
  const disk = new SimulatedDisk(0, { seed: random.uint32(), ...options });
  insideOf(disk).state.contents = state.contents.afterPowerCut(keep, random);
  return disk;
}

interface DiskRequest extends ByteRange {
  readonly kind: RequestKind;
  readonly carryOut: (fault?: Fault) => void;
}

/** The mean delay, in milliseconds, that shuffles requests without slowing them. */
const SHUFFLE_DELAY = 1e-6;

/**
 * A sparse disk in memory that misbehaves on demand, in ways that one seed decides. It is as harsh as the contract of
 * `BlockDevice` allows, and refuses requests that break it.
 * @public
 */
export class SimulatedDisk implements BlockDevice {
  /** Cuts this disk's power. */
  readonly power: PowerSupply;
  /** Kept up to date as requests arrive. */
  readonly counts: RequestCounts = {
    reads: 0,
    writes: 0,
    flushes: 0,
    discards: 0,
    bytesRead: 0,
    bytesWritten: 0,
    mostInFlight: 0,
  };
  /** Each fault that has struck, with the range of its request. */
  readonly injected: (ByteRange & { fault: Fault })[] = [];
  readonly #state: DiskState;
  readonly #observers = new Set<DiskObserver>();
  readonly #circuit: Circuit;
  readonly #random: SeededRandom;
  readonly #plan = new FaultPlan();
  readonly #reorder: boolean;
  readonly #latency: number;
  #inFlight = 0;

  static {
    insideOf = (disk) => ({ state: disk.#state, observers: disk.#observers });
  }

  constructor(size: Size, options: SimulatedDiskOptions = {}) {
    const { seed = 0, power = new PowerSupply(), faults = {}, reorder = false, latency = 0 } = options;
    if (!Number.isFinite(latency) || latency < 0) {
      throw new BtrfsError('EINVAL', `latency must be 0 or more milliseconds, not ${latency}`);
    }
    this.power = power;
    this.#circuit = circuitOf(power);
    this.#state = { seed, contents: new DiskContents(parseSize(size)), slot: this.#circuit.disks++ };
    this.#random = new SeededRandom(seed, this.#state.slot);
    this.#plan.reset(faults);
    this.#reorder = reorder;
    this.#latency = latency;
  }

  /** A disk on which a copy of `image` is durable. */
  static from(image: Uint8Array, options?: SimulatedDiskOptions): SimulatedDisk {
    const disk = new SimulatedDisk(0, options);
    const bytes = SparseBytes.from(image);
    disk.#state.contents = new DiskContents(image.byteLength, bytes);
    return disk;
  }

  /** In bytes. */
  get size(): number {
    return this.#state.contents.size;
  }

  /** Fills `into` with what was last written, flushed or not. */
  async read(into: Uint8Array, offset: number): Promise<void> {
    await this.#serve(this.#readRequest(into, offset));
  }

  /** Writes to the disk's volatile cache. `data` is taken when the request completes, as late as is allowed. */
  async write(data: Uint8Array, offset: number): Promise<void> {
    await this.#serve(this.#writeRequest(data, offset));
  }

  /** Makes durable the writes that had finished before this call, and no others. */
  async flush(): Promise<void> {
    await this.#serve(this.#flushRequest());
  }

  /** Zeroes the range. Like a write, that may be undone by a power cut before the next flush. */
  async discard(offset: number, length: number): Promise<void> {
    await this.#serve(this.#discardRequest(offset, length));
  }

  /** Grows or shrinks the disk, durably and at once. */
  async resize(size: Size): Promise<void> {
    this.resizeSync(size);
  }

  /** `read`, before it returns. The `Sync` forms have the same faults and power cuts, but no latency or reordering. */
  readSync(into: Uint8Array, offset: number): void {
    this.#serveNow(this.#readRequest(into, offset));
  }

  /** `write`, before it returns. */
  writeSync(data: Uint8Array, offset: number): void {
    this.#serveNow(this.#writeRequest(data, offset));
  }

  /** `flush`, before it returns. */
  flushSync(): void {
    this.#serveNow(this.#flushRequest());
  }

  /** `discard`, before it returns. */
  discardSync(offset: number, length: number): void {
    this.#serveNow(this.#discardRequest(offset, length));
  }

  /** `resize`, before it returns. */
  resizeSync(size: Size): void {
    this.#checkPower();
    this.#apply({ kind: 'resize', size: parseSize(size) });
  }

  /** Makes a fault befall coming requests. `'fail'` fails a request of any kind. */
  inject(fault: Fault | 'fail', target: FaultTarget = {}): void {
    this.#plan.add(fault, target);
  }

  /** Replaces all planned faults, injected ones too. With no rates, the disk is sound again. */
  setFaults(rates: FaultRates = {}): void {
    this.#plan.reset(rates);
  }

  /** Flips one stored bit in the range, as decay would, and gives the offset of its byte. */
  flipBit(offset: number, length = 1): number {
    checkRange(this, 'damage', offset, Math.max(1, length));
    const at = offset + this.#random.below(length);
    this.#apply({ kind: 'flip', offset: at, mask: 1 << this.#random.below(8) });
    return at;
  }

  /** A copy, unflushed writes included, that shares memory until either is written. Of the options it inherits the seed. */
  clone(options?: SimulatedDiskOptions): SimulatedDisk {
    const copy = new SimulatedDisk(0, { seed: this.#state.seed, ...options });
    copy.#state.contents = this.#state.contents.clone();
    return copy;
  }

  /** A new disk with what the power cut left, or would leave if it came now. This disk is not changed. */
  afterPowerCut(options: CrashOptions & SimulatedDiskOptions = {}): SimulatedDisk {
    return restart(this.#state, this.power.operations, options);
  }

  /** The ranges that may read as something other than zeros, in rising order. */
  writtenRanges(): ByteRange[] {
    return this.#state.contents.visible.ranges(this.size);
  }

  #readRequest(into: Uint8Array, offset: number): DiskRequest {
    this.counts.reads++;
    this.counts.bytesRead += into.length;
    const carryOut = (fault?: Fault): void => {
      // Whoever overlooks the failure must not find the right bytes.
      if (fault === 'failRead') this.#random.fill(into);
      else this.#state.contents.visible.read(into, offset);
      if (fault === 'corruptRead') this.#flipBitOf(into);
    };
    return { kind: 'read', offset, length: into.length, carryOut };
  }

  #writeRequest(data: Uint8Array, offset: number): DiskRequest {
    const { length } = data;
    this.counts.writes++;
    this.counts.bytesWritten += length;
    const carryOut = (fault?: Fault): void => {
      const copy = new Uint8Array(data);
      if (fault === 'corruptWrite') this.#flipBitOf(copy);
      const target = fault === 'misdirectWrite' ? this.#otherOffset(offset, length) : offset;
      const write: Write = { kind: 'write', offset: target, length, data: copy };
      if (fault === 'failWrite') for (const block of tear(write, () => this.#random.chance(0.5))) this.#apply(block);
      else if (fault !== 'loseWrite') this.#apply(write);
    };
    return { kind: 'write', offset, length, carryOut };
  }

  #flushRequest(): DiskRequest {
    this.counts.flushes++;
    const { writes } = this.#state.contents;
    const carryOut = (fault?: Fault): void => {
      if (fault !== 'loseFlush') this.#apply({ kind: 'flush', writes, lossSeed: fault && this.#random.uint32() });
    };
    return { kind: 'flush', offset: 0, length: 0, carryOut };
  }

  #discardRequest(offset: number, length: number): DiskRequest {
    this.counts.discards++;
    const carryOut = (fault?: Fault): void => {
      if (!fault) this.#apply({ kind: 'write', offset, length });
    };
    return { kind: 'discard', offset, length, carryOut };
  }

  async #serve(request: DiskRequest): Promise<void> {
    this.#accept(request);
    await this.#travel();
    this.#complete(request);
  }

  #serveNow(request: DiskRequest): void {
    this.#accept(request);
    this.#complete(request);
  }

  #accept({ kind, offset, length }: DiskRequest): void {
    checkSectors(this, kind, offset, length);
    this.counts.mostInFlight = Math.max(this.counts.mostInFlight, ++this.#inFlight);
  }

  #complete({ kind, offset, length, carryOut }: DiskRequest): void {
    this.#inFlight--;
    this.#checkPower();
    const fault = this.#plan.decide(kind, offset, length, this.#random);
    if (fault) this.injected.push({ fault, offset, length });
    // A cut finds a write already in the cache, and a flush not yet begun.
    if (kind === 'flush') this.#countOperation(kind);
    carryOut(fault);
    if (kind === 'write' || kind === 'discard') this.#countOperation(kind);
    if (fault === FAULTS[kind][0]) {
      throw new BtrfsError(
        'EIO',
        `simulated failure of a ${kind}${length > 0 ? ` of ${length} bytes at ${offset}` : ''}`,
      );
    }
  }

  #travel(): Promise<void> | undefined {
    if (this.#reorder)
      return this.#circuit.wait(-Math.log(1 - this.#random.fraction()) * (this.#latency || SHUFFLE_DELAY));
    return this.#latency > 0 ? this.#circuit.wait(this.#latency) : undefined;
  }

  #countOperation(kind: Exclude<RequestKind, 'read'>): void {
    if (++this.#circuit.operations === this.#circuit.cutAt) this.power.cut();
    for (const observer of this.#observers) observer.reached(kind);
    this.#checkPower();
  }

  #checkPower(): void {
    if (!this.power.isOn) throw new BtrfsError('EIO', 'the simulated disk has lost power');
  }

  #apply(change: Change): void {
    this.#state.contents.apply(change);
    for (const observer of this.#observers) observer.changed(change);
  }

  #flipBitOf(bytes: Uint8Array): void {
    bytes[this.#random.below(bytes.length)] ^= 1 << this.#random.below(8);
  }

  /** Half of the time a near miss, since most of a sparse disk holds nothing that a write could harm. */
  #otherOffset(offset: number, length: number): number {
    const unit = offset % ATOMIC_BLOCK === 0 ? ATOMIC_BLOCK : DEVICE_SECTOR;
    const reach = this.#random.chance(0.5) ? 16 : Infinity;
    const before = Math.min(reach, offset / unit);
    const after = Math.min(reach, Math.floor((this.size - offset - length) / unit));
    if (before + after === 0) return offset;
    const step = this.#random.below(before + after) - before;
    return offset + (step < 0 ? step : step + 1) * unit;
  }
}
