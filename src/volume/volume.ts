import { BtrfsError, corrupt } from '../base/errors.js';
import type { Chunk } from '../format/chunk.js';
import type { Superblock } from '../format/superblock.js';
import { all, allDone } from '../task/concurrency.js';
import { OnDemand } from '../task/on-demand.js';
import { RangeLock } from '../task/range-lock.js';
import { currentFiber, type Scheduler } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import { ChunkMap } from './chunk-map.js';
import { flushDevices, hasUnrecordedDeviceLoss, publishSuperblock, requireSoleWriter } from './durability.js';
import type { MappedDevices } from './mapped-devices.js';
import { DEFAULT_QUEUE_DEPTH, type Member, type QueueSettings } from './member.js';
import type { ParityWriter } from './parity-writer.js';
import { ReadPolicy } from './read-policy.js';
import { Recovery } from './recovery.js';
import { type Location, writeTolerantly } from './redundancy.js';
import { Repairs } from './repairs.js';
import { offsetInStripe, pieceEnd, rowEnd, rowStart, stripeOf } from './stripe-map.js';
import { type Expectations, NO_EXPECTATIONS, type Verifier } from './verifier.js';

export type { Verifier } from './verifier.js';

/** A page downloads it only for a volume with parity. */
export const parityWriting = new OnDemand(() => import('./parity-writer.js'));

/** The places on other devices than the shunned ones, unless that leaves none. */
function without(places: Location[], isShunned: (member: Member) => boolean): Location[] {
  const others = places.filter(({ member }) => !isShunned(member));
  return others.length > 0 ? others : places;
}

/** Each spread gives its copy a new layout in V8, which would discard the compiled code that reads it. */
function inOneLayout(superblock: Superblock): Superblock {
  return Object.assign({}, superblock);
}

/** Reads and writes by logical address, over the devices of one volume. */
export class Volume implements MappedDevices {
  /** The one on the devices now. */
  superblock: Superblock;
  readonly chunks = new ChunkMap();
  readonly members = new Map<number, Member>();
  readonly repairs = new Repairs();
  readonly queue: QueueSettings = { depth: DEFAULT_QUEUE_DEPTH, timed: false };
  /** The metadata UUIDs of the volumes that this one was sprouted from, which their tree blocks keep. */
  readonly seedUuids: Uint8Array[] = [];
  /** Rises whenever earlier writes are about to become part of a commit or of the fsync log. */
  publications = 0;
  /** Runs `work` with what the last commit says of a range. The layers above set it. */
  withExpectations: <R>(start: number, end: number, work: (expected: Expectations) => Task<R>) => Task<R> = (
    _start,
    _end,
    work,
  ) => work(NO_EXPECTATIONS);
  /** Drives the tasks of whoever has opened the volume. */
  readonly scheduler: Scheduler = currentFiber().scheduler;
  private policy: ReadPolicy;
  private readonly mountId: number;
  private parityWriter: ParityWriter | undefined = undefined;
  private readonly lock = new RangeLock();

  constructor(superblock: Superblock) {
    this.superblock = inOneLayout(superblock);
    this.mountId = superblock.generation;
    this.policy = new ReadPolicy('pid', this.mountId);
  }

  get readPolicy(): ReadPolicy {
    return this.policy;
  }

  /** Whether it has devices other than seeds, and none of them is read-only. */
  get canWrite(): boolean {
    const own = [...this.members.values()].filter(({ seed }) => !seed);
    return own.length > 0 && !own.some(({ device }) => device?.readOnly);
  }

  /** Whether a device has lost a write, or is falling behind, unseen by the next mount. Only commits change that. */
  get hasUnrecordedDeviceLoss(): boolean {
    return hasUnrecordedDeviceLoss(this);
  }

  /** The milliseconds for which the slowest device makes a read of this size wait. */
  readDelay(length = 0): number {
    let longest = 0;
    for (const { delay } of this.members.values()) longest = Math.max(longest, delay.of(length));
    return longest;
  }

  setReadPolicy(text: string): void {
    const policy = new ReadPolicy(text, this.mountId);
    if (policy.deviceId !== undefined) this.requireDevice(policy.deviceId);
    this.policy = policy;
    this.queue.timed = policy.kind === 'latency';
  }

  /** Fills `into` with bytes that `verifier` accepts, from whichever copies have them, and mends the others. */
  read(into: Uint8Array, address: number, verifier: Verifier): Task<void> {
    const requests: Task<void>[] = [];
    for (let from = 0; from < into.length;) {
      const chunk = this.chunks.require(address + from);
      const to = Math.min(into.length, Math.max(pieceEnd(chunk, address + from) - address, from + verifier.unit));
      requests.push(this.readPiece(chunk, into, address, from, to, verifier));
      from = to;
    }
    return requests.length === 1 ? requests[0] : allDone(requests);
  }

  /** Where each copy of an address lies, on missing devices too. With parity, that is the one data column. */
  locate(address: number): Location[] {
    const chunk = this.chunks.require(address);
    return Array.from({ length: chunk.profile.copies }, (_, copy) => this.locateCopy(chunk, address, copy));
  }

  /** Writes every copy, and the parity. It fails only if more devices do than the profile tolerates. */
  *write(data: Uint8Array, address: number): Task<void> {
    const end = address + data.length;
    const chunk = this.chunks.require(address);
    if (end > chunk.end) {
      const cut = chunk.end - address;
      return yield* allDone([this.write(data.subarray(0, cut), address), this.write(data.subarray(cut), chunk.end)]);
    }
    if (chunk.profile.parity > 0)
      return yield* (this.parityWriter ?? (yield* this.loadParityWriter())).write(chunk, data, address);
    // Scrub must not copy old bytes of an extent over those that are being written in place.
    const claim = this.lock.claim(address, end, false);
    try {
      if (claim.waiting) yield* claim.waiting;
      if (!chunk.profile.striped) return yield* this.writeCopies(chunk, data, address);
      const writes: Task<void>[] = [];
      for (let at = address; at < end; at = pieceEnd(chunk, at)) {
        writes.push(this.writeCopies(chunk, data.subarray(at - address, pieceEnd(chunk, at) - address), at));
      }
      yield* all(writes);
    } finally {
      this.lock.release(claim);
    }
  }

  /** For bytes without checksums. Only its generation can show the next mount that a device lacks them. */
  *writeUnsummed(data: Uint8Array, address: number): Task<void> {
    yield* this.write(data, address);
    const ends = [address, address + data.length - 1];
    if (ends.every((at) => this.chunks.require(at).profile.tolerance === 0)) return;
    for (const member of this.members.values()) if (member.lacksWrites) member.markStale();
  }

  /** Runs `work` under a lock on a range of addresses. Writers take it: on parity rows exclusively, elsewhere shared. */
  *locked<R>(start: number, end: number, exclusive: boolean, work: () => Task<R>): Task<R> {
    const claim = this.lock.claim(start, end, exclusive);
    try {
      if (claim.waiting) yield* claim.waiting;
      return yield* work();
    } finally {
      this.lock.release(claim);
    }
  }

  /** Makes every finished write durable, on enough devices. One that fails is stale from then on. */
  flush(): Task<void> {
    return flushDevices(this);
  }

  /** Fails if another writer has committed since our last superblock. */
  requireSoleWriter(): Task<void> {
    return requireSoleWriter(this);
  }

  /**
   * Makes all earlier writes durable, and only then a superblock that points to them. A stale device gets none, so
   * that its generation gives it away until a scrub has mended it.
   */
  *publish(superblock: Superblock, firstCopyOnly = false): Task<void> {
    this.publications++;
    if (!firstCopyOnly) this.parityWriter?.forget();
    yield* publishSuperblock(this, superblock, firstCopyOnly);
    this.superblock = inOneLayout(superblock);
  }

  /** The device of a stripe. */
  member(deviceId: number): Member {
    const member = this.members.get(deviceId);
    if (!member) throw corrupt(`a chunk lies on device ${deviceId}, which the volume does not have`);
    return member;
  }

  /** The device with an id that a caller gave. */
  requireDevice(id: number): Member {
    const member = this.members.get(id);
    if (member) return member;
    throw new BtrfsError(
      'ENODEV',
      `the volume has no device ${id}: its devices are ${[...this.members.keys()].join(', ')}`,
    );
  }

  private *loadParityWriter(): Task<ParityWriter> {
    const { ParityWriter } = yield* parityWriting;
    return (this.parityWriter ??= new ParityWriter(this));
  }

  private locateCopy(chunk: Chunk, address: number, copy: number): Location {
    const { deviceId, offset } = chunk.stripes[stripeOf(chunk, address, copy)];
    return { member: this.member(deviceId), offset: offset + offsetInStripe(chunk, address) };
  }

  private writeCopies(chunk: Chunk, bytes: Uint8Array, address: number): Task<void> {
    const { copies, tolerance } = chunk.profile;
    if (copies === 1) {
      const { member, offset } = this.locateCopy(chunk, address, 0);
      return member.write(bytes, offset);
    }
    const places = this.locate(address);
    return writeTolerantly(
      places.map(({ member, offset }) => ({ member, offset, bytes })),
      tolerance,
    );
  }

  private *readPiece(
    chunk: Chunk,
    into: Uint8Array,
    address: number,
    from: number,
    to: number,
    verifier: Verifier,
  ): Task<void> {
    const inOnePiece = address + to <= pieceEnd(chunk, address + from);
    const place = inOnePiece ? this.choose(chunk, address + from, to - from, verifier) : undefined;
    const bytes = to - from === into.length ? into : into.subarray(from, to);
    let failure: BtrfsError | undefined;
    try {
      if (place) yield* place.member.read(bytes, place.offset);
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
      failure = error;
    }
    if (place && !failure && !verifier.verify(into, from, to)) return;
    const first = place && { ...place, bytes, failure, trusted: !failure };
    const recover = (): Task<void> =>
      new Recovery(this, chunk, into, address, verifier, this.repairs).run(from, to, first);
    // No write may come between the reading of a good copy and the mending of a bad one.
    if (chunk.profile.parity === 0) return yield* this.locked(address + from, address + to, true, recover);
    return yield* this.locked(rowStart(chunk, address + from), rowEnd(chunk, address + to), false, recover);
  }

  /** The copy to read first, unless none can be trusted. */
  private choose(chunk: Chunk, address: number, length: number, { blind }: Verifier): Location | undefined {
    if (chunk.profile.copies === 1 || chunk.profile.tolerance === 0) {
      const place = this.locateCopy(chunk, address, 0);
      return place.member.holds(place.offset, length) ? place : undefined;
    }
    let places = this.locate(address).filter(({ member, offset }) => member.holds(offset, length));
    places = without(places, ({ unresponsive }) => unresponsive);
    // With no checksum to show a lost write, a device that has ever lost one is the last choice.
    if (blind) places = without(places, ({ lostWrites }) => lostWrites);
    return places.length < 2 ? places[0] : places[this.policy.choose(places.map(({ member }) => member))];
  }
}
