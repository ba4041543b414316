import { copyOf } from '../base/bytes.js';
import type { BtrfsError } from '../base/errors.js';
import type { Key } from '../format/key.js';
import type { BlockPointer } from '../format/tree-block.js';
import { awaited } from '../task/future.js';
import type { Scheduler } from '../task/scheduler.js';
import type { TreeBlock } from '../tree/block.js';
import type { Arrival, Descent, RangeReadahead } from '../tree/readahead/range-readahead.js';
import type { Tree } from '../tree/tree.js';
import { type Item, requireKey } from './items.js';

/** A node's pointer to a child. @public */
export interface ChildPointer extends BlockPointer {
  /** The child's first key. */
  readonly key: Key;
}

/** What came of one block that a readahead asked for. @public */
export interface ReadaheadBlock extends BlockPointer {
  /** Why it was not read: an `AbortError` if the readahead was cancelled. */
  readonly error: BtrfsError | undefined;
  /** The address holds a sound block, but no longer the generation that was expected. */
  readonly stale: boolean;
  /** The items of a leaf; otherwise none. Call it before the callback returns. */
  items(): Item[];
}

/** What to read ahead. @public */
export interface ReadaheadOptions {
  /** The first key of the range; by default the tree's first. */
  first?: Key;
  /** The first key after the range; by default it has no end. */
  limit?: Key;
  /** The block to begin at; by default the tree's top. */
  top?: BlockPointer;
  /**
   * Called exactly once for each block asked for, also on an error or cancellation. It decides what is read below a node:
   * every child in the range, none, or those that a function picks. By default, all unless the node is stale.
   */
  onBlock?(block: ReadaheadBlock, readahead: Readahead): boolean | ((child: ChildPointer) => boolean) | void;
}

/** A running readahead. @public */
export interface Readahead {
  /** The first error of a read or a callback, in sub-readaheads too. */
  readonly failure: unknown;
  /** Resolves when it and its sub-readaheads have finished. It never rejects. */
  wait(): Promise<void>;
  /** Lets it run on until the volume is unmounted: whatever started it neither waits for it nor aborts it. */
  detach(): void;
  /** Cancels it and its sub-readaheads. */
  abort(): void;
  /** Starts a sub-readahead on any tree. If the tree does not exist, that is its `failure`. */
  start(tree: number, options?: ReadaheadOptions): Readahead;
}

/** Gives the tree with an id, or rejects. */
type TreeFinder = (id: number) => Promise<Tree>;

/** Starts a sub-readahead of `parent`, behind the public interface. */
export function startReadahead(
  scheduler: Scheduler,
  parent: RangeReadahead,
  findTree: TreeFinder,
  id: number,
  { first, limit, top, onBlock }: ReadaheadOptions = {},
): Readahead {
  for (const key of [first, limit]) if (key !== undefined) requireKey(key);
  const report = ({ pointer, block, error, stale }: Arrival): Descent | void => {
    const { address, generation, level } = pointer;
    const descent = onBlock?.({ address, generation, level, error, stale, items: () => itemsOf(block) }, handle);
    return typeof descent === 'function' && block
      ? (slot) => descent(childOf(block, slot))
      : (descent as boolean | void);
  };
  const running = parent.start(awaited(findTree(id)), { first, limit, top, onBlock: report });
  const handle: Readahead = {
    get failure() {
      return running.failure;
    },
    wait: () => scheduler.run(running.wait()),
    detach: () => running.detach(),
    abort: () => running.abort(),
    start: (tree, options) => startReadahead(scheduler, running, findTree, tree, options),
  };
  return handle;
}

function itemsOf(leaf: TreeBlock | undefined): Item[] {
  if (leaf?.level !== 0) return [];
  return Array.from({ length: leaf.count }, (_, slot) => ({ key: leaf.key(slot), data: copyOf(leaf.data(slot)) }));
}

function childOf(node: TreeBlock, slot: number): ChildPointer {
  const key = node.key(slot);
  return { key, address: node.childAddress(slot), generation: node.childGeneration(slot), level: node.level - 1 };
}
