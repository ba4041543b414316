import { AbortError, BtrfsError, corrupt, ignore } from '../../base/errors.js';
import { KiB, MiB } from '../../base/size.js';
import type { BlockPointer } from '../../format/tree-block.js';
import { Future } from '../../task/future.js';
import { InFlight } from '../../task/locks.js';
import type { Meter } from '../../task/meter.js';
import { type Scheduler, currentFiber } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import type { Member } from '../../volume/member.js';
import type { Location } from '../../volume/redundancy.js';
import type { Volume } from '../../volume/volume.js';
import { ADDRESS_UNIT, type BlockCache } from '../block-cache.js';
import { TreeBlock } from '../block.js';
import { LARGEST_RUN, type Run, type Wanted, Zones } from './zones.js';

/** What the fetcher uses of its `BlockStore`. */
interface FetchTarget {
  readonly volume: Volume;
  readonly cache: BlockCache;
  readonly nodeSize: number;
  loadOf(address: number): Future<TreeBlock> | undefined;
  verify(block: TreeBlock, pointer: BlockPointer, treeId: number): BtrfsError | undefined;
  admit(block: TreeBlock): void;
}

/** What Linux reads ahead. */
export const SMALLEST_WINDOW = 128 * KiB;
const LARGEST_WINDOW = 8 * MiB;
/** How fast a walk can use blocks. A window holds what it would use while one read is under way. */
const BYTES_PER_MILLISECOND = MiB;
/** A device that makes a read wait for less than this answers from memory, so there is no wait to hide. */
const INSTANT_MILLISECONDS = 0.05;
/** The delay that stands for that of every other device, while it is pinned. */
const PINNED_MILLISECONDS = 4;
const MOST_IN_FLIGHT = 32;
const SPARE_BUFFERS = 8;

/** Receives the block at an address, whatever its generation, or the reason why there is none. It must not throw. */
export type Receiver = (result: TreeBlock | BtrfsError) => void;

interface Request extends Wanted, BlockPointer {
  readonly treeId: number;
  readonly receivers: Receiver[];
  readonly meter: Meter | undefined;
  /** Made for whoever waits until it has arrived or been dropped. */
  ended: Future<void> | undefined;
  /** Set while it waits in the zones. */
  queued: boolean;
}

/**
 * Reads tree blocks into the cache before they are needed. It tries one copy and mends nothing: whoever needs a block
 * that failed here reads it again in the usual way.
 */
export class Fetcher {
  /** Without it no clock sizes the window, so the same calls always make the same requests. */
  timed = true;
  /** What every request gets while readahead is turned off. */
  private off: AbortError | undefined = undefined;
  private pinnedDelay: number | undefined = undefined;
  private wasPinnedSlow = false;
  private readonly requests = new Map<number, Request>();
  private readonly zones: Zones<Request>;
  private readonly reads = new InFlight();
  private readonly readsOf = new Map<Member, number>();
  private bytesInFlight = 0;
  private pumpDue = false;
  private readonly spareBuffers: Uint8Array[] = [];

  constructor(private readonly store: FetchTarget) {
    this.zones = new Zones(store.nodeSize);
  }

  get enabled(): boolean {
    return !this.off;
  }

  /** Turning it off cancels what has not been issued. */
  set enabled(on: boolean) {
    this.off = undefined;
    if (on) return;
    const cancelled = (this.off = new AbortError());
    for (const request of [...this.requests.values()]) if (request.queued) this.deliver(request, cancelled);
  }

  /** The most bytes in flight, and the most that one walk asks for ahead: more would push each other out of the cache. */
  get budget(): number {
    return Math.min(LARGEST_WINDOW, (this.store.cache.capacity * this.store.nodeSize) / 4);
  }

  /** The milliseconds of latency that readahead is to hide. */
  get delay(): number {
    return this.timed ? (this.pinnedDelay ?? this.store.volume.readDelay()) : 0;
  }

  /**
   * Takes the clock out of readahead, so that the same work asks for the same blocks. Devices that have once been found
   * slow stay so, or one near the border would change sides from run to run.
   */
  pinDelay(): void {
    this.wasPinnedSlow ||= this.store.volume.readDelay() >= INSTANT_MILLISECONDS;
    this.pinnedDelay = this.wasPinnedSlow ? PINNED_MILLISECONDS : 0;
  }

  unpinDelay(): void {
    this.pinnedDelay = undefined;
  }

  /** Whether a read of this many bytes is known to leave the thread idle, so that reading file data ahead gains. */
  makesWait(length: number): boolean {
    return !this.off && this.timed && (this.pinnedDelay ?? this.store.volume.readDelay(length)) >= INSTANT_MILLISECONDS;
  }

  /** Whether a walk gains from reading ahead. From memory it would only add copying and bookkeeping. */
  get worthwhile(): boolean {
    return !this.off && (!this.timed || this.delay >= INSTANT_MILLISECONDS);
  }

  /** How many blocks a walk should stay ahead. */
  get window(): number {
    const bytes = Math.max(SMALLEST_WINDOW, this.delay * BYTES_PER_MILLISECOND);
    return Math.ceil(Math.min(bytes, this.budget) / this.store.nodeSize);
  }

  /** How many children of a node to stay ahead. One node holds a window's worth of leaves, so the next is enough. */
  windowBelow(node: TreeBlock): number {
    return node.level === 1 ? this.window : 2;
  }

  /**
   * For a walk that goes through the children of a node by itself, and has come to `from`: asks for the next window of
   * those that are `wanted`. Gives the slot at which to call again.
   */
  fetchChildren(node: TreeBlock, from: number, wanted: (slot: number) => boolean): number {
    const window = this.windowBelow(node);
    if (!this.worthwhile) return from + window;
    let again = node.count;
    for (let slot = from, count = 0; slot < node.count && count < window; slot++) {
      if (!wanted(slot)) continue;
      if (count++ === window >> 1) again = slot;
      this.fetchChild(node, slot);
    }
    return again;
  }

  /** Turns readahead off, and waits until the devices have none of it. */
  stop(): Task<void> {
    this.enabled = false;
    return this.reads.awaitIdle();
  }

  /** Waits for the blocks that have been asked for so far. */
  *awaitRequested(): Task<void> {
    for (const ended of Array.from(this.requests.values(), (request) => (request.ended ??= new Future()))) yield* ended;
  }

  /** Asks for the child of a node. Gives it if it is cached already. */
  fetchChild(node: TreeBlock, slot: number): TreeBlock | undefined {
    const address = node.childAddress(slot);
    const generation = node.childGeneration(slot);
    const cached = this.store.cache.peek(address);
    if (cached?.generation === generation && cached.level === node.level - 1) return cached;
    this.fetch({ address, generation, level: node.level - 1 }, node.owner);
    return undefined;
  }

  /** Asks for a block. `receiver` is called once, at once if no read is needed or possible. */
  fetch({ address, generation, level }: BlockPointer, treeId: number, receiver?: Receiver): void {
    if (this.off) return receiver?.(this.off);
    const cached = this.store.cache.peek(address);
    if (cached && cached.generation >= generation) return receiver?.(cached);
    const known = this.requests.get(address / ADDRESS_UNIT);
    if (known) return void (receiver && known.receivers.push(receiver));
    const loading = this.store.loadOf(address);
    if (loading) return receiver && loading.onEnd(() => receiver(loading.outcome as TreeBlock | BtrfsError));
    const places = this.placesOf(address);
    if (places instanceof BtrfsError) return receiver?.(places);
    const receivers = receiver ? [receiver] : [];
    const meter = this.scheduler.meterOfCaller;
    const ended = meter && new Future<void>();
    if (ended) meter?.include(ended);
    const request = { address, generation, level, treeId, places, receivers, meter, ended, queued: true };
    this.requests.set(address / ADDRESS_UNIT, request);
    this.zones.add(request);
    this.pumpSoon();
  }

  /** Takes back a `fetch`. Its receiver may still be called. */
  withdraw(address: number, receiver: Receiver): void {
    const request = this.requests.get(address / ADDRESS_UNIT);
    if (request?.queued && request.receivers.length === 1 && request.receivers[0] === receiver) this.drop(request);
  }

  /** For a reader that needs a block now: if it has been asked for, it is issued ahead of every cap, and shared. */
  *hurry(address: number): Task<TreeBlock | BtrfsError | undefined> {
    const request = this.requests.get(address / ADDRESS_UNIT);
    if (!request) return undefined;
    const arrival = new Future<TreeBlock | BtrfsError>();
    request.receivers.push((result) => arrival.resolve(result));
    if (request.queued) {
      const idlest = request.places.reduce((a, b) => (b.member.requests < a.member.requests ? b : a));
      this.issue(this.zones.take(request, idlest));
    }
    return yield* arrival;
  }

  /** The address is being reused, so what a read of it brings must not be cached. Without one, that holds for all. */
  invalidate(address?: number): void {
    if (this.requests.size === 0) return;
    const affected = address === undefined ? [...this.requests.values()] : [this.requests.get(address / ADDRESS_UNIT)];
    for (const request of affected) {
      if (!request) continue;
      this.drop(request);
      // The trees are in the middle of a change, which a receiver must not see.
      this.scheduler.soon(() => this.deliver(request, new AbortError()));
    }
  }

  /** The copies that can be trusted, one on each device. */
  private placesOf(address: number): Location[] | BtrfsError {
    const { volume, nodeSize } = this.store;
    if (address % volume.superblock.sectorSize !== 0 || !volume.chunks.find(address)) {
      return corrupt(`no tree block can lie at the address ${address}`);
    }
    const places = volume
      .locate(address)
      .filter(({ member }, index, all) => all.findIndex((other) => other.member === member) === index)
      .filter(({ member, offset }) => member.holds(offset, nodeSize));
    const preferred = places.find(({ member }) => member.item.id === volume.readPolicy.deviceId);
    if (preferred) return [preferred];
    return places.length > 0 ? places : new BtrfsError('EIO', `no sound device holds the tree block at ${address}`);
  }

  /** Not at once, so that all that is asked for together can be sorted and merged. */
  private pumpSoon(): void {
    if (this.pumpDue) return;
    this.pumpDue = true;
    this.scheduler.soon(this.pump);
  }

  /** Gives each device one run in turn, so that mirrors share the work. */
  private readonly pump = (): void => {
    this.pumpDue = false;
    for (let issued = true; issued;) {
      issued = false;
      for (const member of this.zones.members) {
        const run = this.hasRoom(member) ? this.zones.takeNext(member) : undefined;
        if (!run) continue;
        this.issue(run);
        issued = true;
      }
    }
  };

  /** Half of a device's queue stays free, so that a foreground request finds no readahead waiting in front of it. */
  private hasRoom(member: Member): boolean {
    if (this.bytesInFlight >= this.budget) return false;
    return !this.readsOf.has(member) || member.requests < Math.min(MOST_IN_FLIGHT, this.store.volume.queue.depth >> 1);
  }

  private get scheduler(): Scheduler {
    return this.store.volume.scheduler;
  }

  /** A failure goes to the receivers. */
  private issue(run: Run<Request>): void {
    this.scheduler.background(this.read(run), ignore);
  }

  private *read({ member, offset, blocks }: Run<Request>): Task<void> {
    currentFiber().meter = blocks[0].meter;
    const { nodeSize } = this.store;
    const length = blocks.length * nodeSize;
    const merged = blocks.length > 1;
    const buffer = merged ? (this.spareBuffers.pop() ?? new Uint8Array(LARGEST_RUN)) : new Uint8Array(length);
    for (const request of blocks) request.queued = false;
    this.count(member, 1, length);
    let failure: BtrfsError | undefined;
    try {
      yield* member.read(buffer.subarray(0, length), offset);
    } catch (error) {
      failure = error as BtrfsError;
    }
    blocks.forEach((request, index) => {
      if (this.requests.get(request.address / ADDRESS_UNIT) !== request) return;
      // A block of its own memory can leave the cache without its neighbours.
      const bytes = merged ? buffer.slice(index * nodeSize, (index + 1) * nodeSize) : buffer;
      this.deliver(request, failure ?? this.accept(request, new TreeBlock(bytes)));
    });
    if (merged && this.spareBuffers.length < SPARE_BUFFERS) this.spareBuffers.push(buffer);
    this.count(member, -1, length);
    this.pumpSoon();
  }

  private count(member: Member, change: 1 | -1, length: number): void {
    const reads = (this.readsOf.get(member) ?? 0) + change;
    if (reads > 0) this.readsOf.set(member, reads);
    else this.readsOf.delete(member);
    this.bytesInFlight += change * length;
    if (change > 0) this.reads.enter();
    else this.reads.leave();
  }

  /** Caches the block if it is the one that was asked for. A sound block of another generation is only passed on. */
  private accept(request: Request, block: TreeBlock): TreeBlock | BtrfsError {
    const { store } = this;
    const { address, treeId } = request;
    const { generation, level, owner } = block;
    const expected = generation === request.generation;
    let fault: BtrfsError | undefined;
    try {
      fault = expected
        ? store.verify(block, request, treeId)
        : store.verify(block, { address, generation, level }, owner);
    } catch (error) {
      fault = error as BtrfsError;
    }
    if (!fault && expected) store.admit(block);
    if (!fault) request.meter?.noteBlockRead(address, true);
    return fault ?? block;
  }

  private drop(request: Request): void {
    if (request.queued) this.zones.remove(request);
    request.queued = false;
    const key = request.address / ADDRESS_UNIT;
    if (this.requests.get(key) === request) this.requests.delete(key);
    request.ended?.resolve();
  }

  private deliver(request: Request, result: TreeBlock | BtrfsError): void {
    this.drop(request);
    for (const receiver of request.receivers.splice(0)) receiver(result);
  }
}
