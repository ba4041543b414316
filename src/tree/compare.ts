import { compareStoredKeys, type Key } from '../format/key.js';
import type { Task } from '../task/task.js';
import type { TreeBlock } from './block.js';
import { requireOrder } from './cursor.js';
import type { Tree } from './tree.js';

/** A place in one of two compared trees: an entry at any level, whose subtree has not been entered. */
export class Side {
  /** Absent at the tree's end. */
  block: TreeBlock | undefined = undefined;
  slot = 0;
  private readonly blocks: (TreeBlock | undefined)[] = [];
  private readonly slots: number[] = [];
  private topLevel = 0;

  constructor(private readonly from: Key) {}

  start(top: TreeBlock): void {
    this.topLevel = top.level;
    this.enter(top);
  }

  /** Goes past the entry, and all that lies below it. */
  skip(): void {
    if (++this.slot >= (this.block as TreeBlock).count) this.climb();
  }

  enter(block: TreeBlock): void {
    const previous = this.blocks[block.level];
    if (previous) requireOrder(previous, block);
    if (this.block) this.slots[this.block.level] = this.slot;
    this.block = this.blocks[block.level] = block;
    const found = previous ? 0 : block.search(this.from);
    this.slot = found >= 0 ? found : block.level === 0 ? ~found : Math.max(~found - 1, 0);
    if (this.slot >= block.count) this.climb();
  }

  private climb(): void {
    for (let level = (this.block as TreeBlock).level + 1; level <= this.topLevel; level++) {
      this.block = this.blocks[level] as TreeBlock;
      this.slot = this.slots[level] + 1;
      if (this.slot < this.block.count) return;
    }
    this.block = undefined;
  }
}

function sameChild(first: TreeBlock, firstSlot: number, second: TreeBlock, secondSlot: number): boolean {
  return (
    first.childAddress(firstSlot) === second.childAddress(secondSlot) &&
    first.childGeneration(firstSlot) === second.childGeneration(secondSlot)
  );
}

function sameItem(first: TreeBlock, firstSlot: number, second: TreeBlock, secondSlot: number): boolean {
  const size = first.dataSize(firstSlot);
  if (size !== second.dataSize(secondSlot)) return false;
  const firstAt = first.dataAt(firstSlot);
  const secondAt = second.dataAt(secondSlot);
  const { view } = first;
  const other = second.view;
  let i = 0;
  for (; i + 4 <= size; i += 4)
    if (view.getInt32(firstAt + i, true) !== other.getInt32(secondAt + i, true)) return false;
  for (; i < size; i++) if (view.getUint8(firstAt + i) !== other.getUint8(secondAt + i)) return false;
  return true;
}

/**
 * Walks the entries of one level in which two trees differ, in key order, and never enters a subtree that they share.
 * Neither tree may change meanwhile. Without an old tree, every entry differs.
 */
export class TreeComparison {
  readonly before: Side;
  readonly after: Side;
  /** Which of the trees have the key at hand. At the end, neither has. */
  inBefore = false;
  inAfter = false;
  /** Told the level of each node whose child is entered. */
  onDescent: ((level: number) => void) | undefined = undefined;

  constructor(
    private readonly oldTree: Tree | undefined,
    private readonly newTree: Tree,
    from: Key,
    /** 0 to compare items; higher, to compare the pointers in nodes of that level. */
    private readonly level = 0,
  ) {
    this.before = new Side(from);
    this.after = new Side(from);
  }

  get ended(): boolean {
    return !this.inBefore && !this.inAfter;
  }

  /** A block that holds the key at hand. */
  get block(): TreeBlock {
    return (this.inAfter ? this.after.block : this.before.block) as TreeBlock;
  }

  /** The slot of that key. */
  get slot(): number {
    return this.inAfter ? this.after.slot : this.before.slot;
  }

  /** Goes to the first difference. */
  *start(): Task<void> {
    const { oldTree, newTree, level } = this;
    if (oldTree && oldTree.item.top.level >= level) this.before.start(yield* oldTree.top());
    if (newTree.item.top.level >= level) this.after.start(yield* newTree.top());
    yield* this.next();
  }

  /** Goes to the next difference. */
  *next(): Task<void> {
    const { before, after, level } = this;
    if (this.inBefore) before.skip();
    if (this.inAfter) after.skip();
    this.inBefore = this.inAfter = false;
    while (before.block || after.block) {
      const old = before.block;
      const now = after.block;
      let order = old ? -1 : 1;
      if (old && now) {
        order = compareStoredKeys(old.view, old.entryAt(before.slot), now.view, now.entryAt(after.slot));
        // Of two entries with one key the higher is opened first, as it may well hold the other.
        order ||= now.level - old.level;
        if (order === 0 && (old.level === 0 ? sameItem : sameChild)(old, before.slot, now, after.slot)) {
          before.skip();
          after.skip();
          continue;
        }
      }
      const side = order <= 0 ? before : after;
      const block = side.block as TreeBlock;
      if (block.level === level) {
        this.inBefore = order <= 0;
        this.inAfter = order >= 0;
        return;
      }
      this.onDescent?.(block.level);
      const { store } = this.newTree;
      side.enter(store.cachedChild(block, side.slot) ?? (yield* store.child(block, side.slot)));
    }
  }
}
