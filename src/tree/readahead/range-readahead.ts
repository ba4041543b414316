import { AbortError, type BtrfsError } from '../../base/errors.js';
import { FIRST_KEY, type Key } from '../../format/key.js';
import type { BlockPointer } from '../../format/tree-block.js';
import { Future } from '../../task/future.js';
import type { Meter } from '../../task/meter.js';
import { pace, type Scheduler, currentFiber } from '../../task/scheduler.js';
import { ready, type Task } from '../../task/task.js';
import { TreeBlock } from '../block.js';
import type { Tree } from '../tree.js';
import type { Receiver } from '../fetch/fetcher.js';

/** What came of one block that a readahead asked for. */
export interface Arrival {
  readonly pointer: BlockPointer;
  /** Absent after an error. It is the cache's memory. */
  readonly block: TreeBlock | undefined;
  /** An `AbortError` if the readahead was cancelled. */
  readonly error: BtrfsError | undefined;
  /** The address holds a sound block, but no longer the generation that the pointer names. */
  readonly stale: boolean;
  /** The first key after those that the block answers for, or after the range. */
  readonly limit: Key | undefined;
}

/** What to read below a node: all its children in the range, none, or those whose slots a function picks. */
export type Descent = boolean | ((slot: number) => boolean);

export interface RangeOptions {
  /** The first key of the range; by default the tree's first. */
  readonly first?: Key;
  /** The first key after the range; by default it has no end. */
  readonly limit?: Key;
  /** Where to begin; by default the tree's top. */
  readonly top?: BlockPointer;
  /** Called once for each block asked for. If it returns nothing, the walk goes on below all but a stale block. */
  onBlock?(arrival: Arrival, readahead: RangeReadahead): Descent | void;
}

/** A block, and the part of the range that it answers for. These parts never overlap, so a walk ends on any disk. */
interface Target {
  readonly pointer: BlockPointer;
  readonly first: Key;
  readonly limit: Key | undefined;
}

/** After this many blocks the event loop may get a turn. */
const BLOCKS_PER_TURN = 256;

/** Reads the blocks of a tree that can hold keys of a range. It starts at once, needs no lock, and never fails. */
export class RangeReadahead {
  /** The first error of a read or of the callback, in sub-readaheads too. Cancellation is none. */
  failure: unknown;
  /** Blocks still to ask for, the next one last. Going deep first keeps it short. */
  private readonly backlog: Target[] = [];
  /** Nodes whose children have been chosen, and wait for room in the backlog. */
  private readonly chosen: { target: Target; node: TreeBlock; slots: number[] }[] = [];
  private readonly asked = new Map<Target, Receiver>();
  private readonly children = new Set<RangeReadahead>();
  private readonly ended = new Future<void>();
  private readonly meter: Meter | undefined;
  private cancelled: AbortError | undefined;
  private tree!: Tree;
  private advancing = true;
  private handled = 0;

  /** The tree may still have to be found. If that fails, the readahead ends with that failure. */
  constructor(
    private readonly scheduler: Scheduler,
    tree: Task<Tree>,
    private readonly options: RangeOptions = {},
    private parent?: RangeReadahead,
  ) {
    this.cancelled = parent?.cancelled;
    parent?.children.add(this);
    this.meter = scheduler.meterOfCaller;
    this.meter?.include(this.ended);
    // Not at once: the caller must have this object before the first callback.
    scheduler.soon(() => scheduler.background(this.begin(tree), this.fail));
  }

  get finished(): boolean {
    return !this.ended.pending;
  }

  /** Ends once every callback has been made, those of sub-readaheads too. */
  wait(): Task<void> {
    return this.ended;
  }

  /** Starts a sub-readahead. This one waits for it and aborts it, unless it has finished already. */
  start(tree: Task<Tree>, options?: RangeOptions): RangeReadahead {
    return new RangeReadahead(this.scheduler, tree, options, this);
  }

  /** Lets it run on by itself: its parent no longer waits for it or aborts it. */
  detach(): void {
    const { parent } = this;
    this.parent = undefined;
    if (parent?.children.delete(this)) parent.finishIfDone();
  }

  /** Asks for nothing more. The callback hears of each block that had not arrived. */
  abort(): void {
    if (this.cancelled) return;
    const cancelled = (this.cancelled = new AbortError());
    for (const child of [...this.children]) child.abort();
    for (const [{ pointer }, receiver] of [...this.asked]) {
      this.tree.store.fetcher.withdraw(pointer.address, receiver);
      receiver(cancelled);
    }
  }

  private *begin(finding: Task<Tree>): Task<void> {
    currentFiber().meter = this.meter;
    const tree = yield* finding;
    const { top = tree.item.top, first = FIRST_KEY, limit } = this.options;
    this.tree = tree;
    if (!limit || first.compare(limit) < 0) this.backlog.push({ pointer: top, first, limit });
    yield* this.advance();
  }

  private readonly fail = (error: unknown): void => {
    this.failure ??= error;
    this.advancing = false;
    this.finishIfDone();
  };

  /** Asks for blocks while there is room. Cached ones arrive at once, and this loop keeps that from recursing. */
  private *advance(): Task<void> {
    const { fetcher, nodeSize } = this.tree.store;
    currentFiber().meter = this.meter;
    this.advancing = true;
    while (this.asked.size * nodeSize < fetcher.budget) {
      const target = this.nextTarget();
      if (!target) break;
      this.ask(target);
      if (++this.handled % BLOCKS_PER_TURN === 0) yield* pace();
    }
    this.advancing = false;
    this.finishIfDone();
  }

  private nextTarget(): Target | undefined {
    const next = this.backlog.length === 0 ? this.chosen.pop() : undefined;
    if (next) for (const slot of next.slots.reverse()) this.backlog.push(childTarget(next.target, next.node, slot));
    return this.backlog.pop();
  }

  private ask(target: Target): void {
    const receiver: Receiver = (result) => {
      if (!this.asked.delete(target)) return;
      this.arrive(target, result);
      if (!this.advancing) this.scheduler.background(this.advance(), this.fail);
    };
    this.asked.set(target, receiver);
    if (this.cancelled) receiver(this.cancelled);
    else this.tree.store.fetcher.fetch(target.pointer, this.tree.id, receiver);
  }

  private arrive(target: Target, result: TreeBlock | BtrfsError): void {
    const { pointer, limit } = target;
    const block = result instanceof TreeBlock ? result : undefined;
    const error = result instanceof TreeBlock ? undefined : result;
    const stale = block !== undefined && block.generation !== pointer.generation;
    if (error && !(error instanceof AbortError)) this.failure ??= error;
    try {
      const descent = this.options.onBlock?.({ pointer, block, error, stale, limit }, this) ?? !stale;
      if (!block || !descent || this.cancelled || block.level === 0 || block.level !== pointer.level) return;
      const slots = slotsInRange(block, target).filter((slot) => descent === true || descent(slot));
      // A dirty node may change before its turn comes.
      if (slots.length > 0)
        this.chosen.push({ target, node: block.dirty ? new TreeBlock(block.bytes.slice()) : block, slots });
    } catch (thrown) {
      this.failure ??= thrown;
    }
  }

  private finishIfDone(): void {
    if (this.finished || this.advancing || this.asked.size + this.chosen.length + this.children.size > 0) return;
    this.ended.resolve();
    if (this.parent) this.parent.failure ??= this.failure;
    this.detach();
  }
}

function slotsInRange(node: TreeBlock, { first, limit }: Target): number[] {
  const slots: number[] = [];
  for (let slot = node.slotFor(first); slot < node.count && !(limit && node.compare(slot, limit) >= 0); slot++) {
    slots.push(slot);
  }
  return slots;
}

function childTarget({ first, limit }: Target, node: TreeBlock, slot: number): Target {
  const pointer = { address: node.childAddress(slot), generation: node.childGeneration(slot), level: node.level - 1 };
  const clipped = slot + 1 < node.count && !(limit && node.compare(slot + 1, limit) >= 0);
  return {
    pointer,
    first: node.compare(slot, first) > 0 ? node.key(slot) : first,
    limit: clipped ? node.key(slot + 1) : limit,
  };
}

/** Reads the leaves in which a search for each of `keys`, which are in order, would end. */
export function readKeysAhead(tree: Tree, keys: readonly Key[]): RangeReadahead {
  const onBlock = ({ block, stale, limit }: Arrival): Descent => {
    if (!block || stale || block.level === 0) return false;
    return (slot) => {
      const key = keys[firstNotBelow(keys, block, slot)];
      if (key === undefined) return false;
      return slot + 1 < block.count ? block.compare(slot + 1, key) > 0 : !limit || key.compare(limit) < 0;
    };
  };
  return new RangeReadahead(tree.store.volume.scheduler, ready(tree), {
    first: keys[0],
    limit: keys.length > 0 ? undefined : FIRST_KEY,
    onBlock,
  });
}

function firstNotBelow(keys: readonly Key[], node: TreeBlock, slot: number): number {
  let low = 0;
  for (let high = keys.length; low < high;) {
    const middle = (low + high) >>> 1;
    if (node.compare(slot, keys[middle]) > 0) low = middle + 1;
    else high = middle;
  }
  return low;
}
