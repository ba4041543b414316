import { KiB } from '../../base/size.js';
import type { Key } from '../../format/key.js';
import type { TreeBlock } from '../block.js';
import type { Tree } from '../tree.js';
import { SMALLEST_WINDOW } from '../fetch/fetcher.js';

/**
 * What a cursor reads ahead. `backward` and `forward` fetch, when a leaf is not cached, the leaves on that side that lie
 * within 64 KiB of it on disk. `always-forward` is for a full scan: it fetches the next leaves and the next node
 * wherever they lie, even when the current leaf is cached.
 * @public
 */
export type ReadaheadMode = 'none' | 'backward' | 'forward' | 'always-forward';

const NEARBY = 64 * KiB;
const SLOTS_SEARCHED = 32;
/** A scan that goes on earns a larger window, so one that stops early wastes little. */
const GROWTH = 4;

/** The way from a tree's top to a leaf, by level. */
export interface Path {
  readonly blocks: readonly TreeBlock[];
  readonly slots: readonly number[];
}

/** Fetches the leaves that a walk will come to. */
export class CursorReadahead {
  /** In leaves. */
  private window = 0;
  /** The level-1 node and the slot of the last visit, and the number of leaves until the window is half used. */
  private node = -1;
  private slot = 0;
  private untilRefill = 0;

  /** Nothing is fetched that begins after `last`. */
  constructor(
    private readonly tree: Tree,
    private readonly mode: Exclude<ReadaheadMode, 'none'>,
    private readonly last?: Key,
  ) {}

  /** The walk is entering the leaf that `path` leads to. Only the levels from 1 up are used. */
  visit(path: Path, cached: boolean): void {
    if (!this.tree.store.fetcher.worthwhile) return;
    if (this.mode === 'always-forward') this.keepAhead(path);
    else if (!cached) this.fetchNearby(path.blocks[1], path.slots[1], this.mode === 'forward' ? 1 : -1);
  }

  private isBeyond(node: TreeBlock, slot: number): boolean {
    return this.last !== undefined && node.compare(slot, this.last) > 0;
  }

  private fetchNearby(node: TreeBlock, from: number, direction: 1 | -1): void {
    const address = node.childAddress(from);
    for (let distance = 1; distance <= SLOTS_SEARCHED; distance++) {
      const slot = from + direction * distance;
      if (slot < 0 || slot >= node.count || this.isBeyond(node, slot)) return;
      if (Math.abs(node.childAddress(slot) - address) <= NEARBY) this.tree.store.fetcher.fetchChild(node, slot);
    }
  }

  private keepAhead(path: Path): void {
    const { fetcher, nodeSize } = this.tree.store;
    const { address } = path.blocks[1];
    const slot = path.slots[1];
    const moved = address === this.node ? slot - this.slot : slot === 0 ? 1 : Infinity;
    this.node = address;
    this.slot = slot;
    const goesOn = this.window > 0 && moved >= 0 && moved <= this.window;
    if (goesOn && (this.untilRefill -= moved) > 0) return;
    const smallest = Math.ceil(Math.min(SMALLEST_WINDOW, fetcher.budget) / nodeSize);
    this.window = goesOn ? Math.min(this.window * GROWTH, fetcher.window) : smallest;
    this.untilRefill = this.fetchNext(path) / 2;
  }

  /** Fills the window, and asks for the node after it. Tells how many leaves it got to before a node was missing. */
  private fetchNext({ blocks, slots }: Path): number {
    const { fetcher } = this.tree.store;
    let leaves = this.window;
    let reached: number | undefined;
    const fetchFrom = (node: TreeBlock, first: number): boolean => {
      for (let slot = first; slot < node.count && (leaves > 0 || node.level > 1); slot++) {
        if (this.isBeyond(node, slot)) return false;
        const child = fetcher.fetchChild(node, slot);
        if (node.level === 1) leaves--;
        else if (!child) {
          reached ??= this.window - leaves;
          // It may hold as many leaves as the current node.
          if (node.level > 2 || leaves <= 0) return false;
          leaves -= blocks[1].count;
        } else if ((child.level === 1 && leaves <= 0) || !fetchFrom(child, 0)) return false;
      }
      return true;
    };
    const top = Math.min(this.tree.item.top.level, blocks.length - 1);
    for (let level = 1; level <= top && fetchFrom(blocks[level], slots[level] + 1);) level++;
    return reached ?? this.window - leaves;
  }
}
