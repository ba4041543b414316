import { corrupt } from '../base/errors.js';
import { compareStoredKeys, type Key } from '../format/key.js';
import { tally } from '../task/scheduler.js';
import { DONE, ready, Ready, type Task } from '../task/task.js';
import type { TreeBlock } from './block.js';
import { CursorReadahead, type ReadaheadMode } from './readahead/cursor-readahead.js';
import type { Tree } from './tree.js';

const YES = ready(true);
const NO = ready(false);

function answer(isTrue: boolean): Task<boolean> {
  return isTrue ? YES : NO;
}

/** For the cached paths of the cursor and the editor: calls `next` now if `first` has its result, and else after it. */
export function andThen<T, R>(first: Task<T>, next: (value: T) => Task<R>): Task<R> {
  return first instanceof Ready ? next((first as Ready<T>).value) : chain(first, next);
}

function* chain<T, R>(first: Task<T>, next: (value: T) => Task<R>): Task<R> {
  return yield* next(yield* first);
}

/**
 * A place in a tree. While the blocks are cached a move is a plain call, whose task has its result already.
 * After the tree has changed, only a seek is valid. A walk looks like this:
 *
 *     for (let more = yield* cursor.seekAtLeast(key); more; more = cursor.step() || (yield* cursor.nextLeaf()))
 */
export class Cursor {
  /** The path, by level. Slot 0 is the item, or the place where one would go. */
  readonly blocks: TreeBlock[];
  readonly slots: number[] = [0, 0, 0, 0];
  /** The tree's shape when the path was found. */
  protected shape = -1;
  private ahead: CursorReadahead | undefined = undefined;

  constructor(readonly tree: Tree) {
    // It is filled from the top, and growing an empty array that way is slow.
    this.blocks = new Array<TreeBlock>(tree.item.top.level + 1);
  }

  get leaf(): TreeBlock {
    return this.blocks[0];
  }

  get slot(): number {
    return this.slots[0];
  }

  get key(): Key {
    return this.leaf.key(this.slot);
  }

  get objectId(): number {
    return this.leaf.objectId(this.slot);
  }

  get type(): number {
    return this.leaf.type(this.slot);
  }

  /** The offset field of the item's key. */
  get offset(): number {
    return this.leaf.offset(this.slot);
  }

  /** Where the item's data starts in the leaf. */
  get dataAt(): number {
    return this.leaf.dataAt(this.slot);
  }

  get dataSize(): number {
    return this.leaf.dataSize(this.slot);
  }

  /** The item's data. It is the cache's memory: copy it before keeping it. */
  get data(): Uint8Array {
    return this.leaf.data(this.slot);
  }

  /** Sets what it reads ahead from now on. No leaf that begins after `last` is fetched. */
  readAhead(mode: ReadaheadMode, last?: Key): this {
    this.ahead = mode === 'none' ? undefined : new CursorReadahead(this.tree, mode, last);
    return this;
  }

  /** Whether the cursor is on an item with this object id and type. */
  isOn(objectId: number, type: number): boolean {
    const { leaf, slot } = this;
    return slot < leaf.count && leaf.type(slot) === type && leaf.objectId(slot) === objectId;
  }

  /** Goes to `key`, or to where it would be inserted, which may be past a leaf's end. Tells whether it exists. */
  seek(key: Key): Task<boolean> {
    if (this.shape === this.tree.shape) {
      const found = this.leaf.search(key);
      if (found >= 0 || (~found > 0 && ~found < this.leaf.count)) return answer(this.land(found));
    }
    return this.seekLevel(key, 0);
  }

  /** Like `seek`, but stops in the block of the given level, or in the top block if the tree is lower than that. */
  seekLevel(key: Key, level: number): Task<boolean> {
    tally('searches');
    this.shape = -1;
    const top = this.tree.cachedTop();
    return top ? this.descend(top, key, level) : this.descendAfter(this.tree.top(), key, level);
  }

  /** Goes to the first item at or after `key`. Tells whether there is one. */
  seekAtLeast(key: Key): Task<boolean> {
    const found = this.seek(key);
    return found instanceof Ready ? this.skipLeafEnd() : andThen(found, () => this.skipLeafEnd());
  }

  /** Goes to the last item at or before `key`. Tells whether there is one; if not, the cursor is at the tree's start. */
  seekAtMost(key: Key): Task<boolean> {
    // A leaf starts with the key that its parent gives, so the item before is always in the same leaf.
    const found = this.seek(key);
    if (found instanceof Ready) return answer(found === YES || this.stepBack());
    return andThen(found, (exact) => answer(exact || this.stepBack()));
  }

  /** Like `seekAtMost`. Tells whether it has come to an item with the key's object id, and a type that `fits`. */
  seekLastOf(key: Key, fits: (type: number) => boolean): Task<boolean> {
    const found = this.seekAtMost(key);
    if (found instanceof Ready) return answer(found === YES && this.objectId === key.objectId && fits(this.type));
    return andThen(found, (any) => answer(any && this.objectId === key.objectId && fits(this.type)));
  }

  /** From a place that may be past a leaf's end, goes to an item. Tells whether there is one. */
  skipLeafEnd(): Task<boolean> {
    return this.slot < this.leaf.count ? YES : this.nextLeaf();
  }

  /** Goes one slot on. Tells whether that is still in the leaf. */
  step(): boolean {
    return ++this.slots[0] < this.leaf.count;
  }

  /** Goes one slot back, if the leaf has one. */
  stepBack(): boolean {
    if (this.slot === 0) return false;
    this.slots[0]--;
    return true;
  }

  /** Goes to the first item of the next leaf, if there is one. */
  nextLeaf(): Task<boolean> {
    return this.crossLeaf(1);
  }

  /** Goes to the last item of the previous leaf, if there is one. */
  previousLeaf(): Task<boolean> {
    return this.crossLeaf(-1);
  }

  private land(found: number): boolean {
    this.slots[0] = found < 0 ? ~found : found;
    return found >= 0;
  }

  private descend(block: TreeBlock, key: Key, lowestLevel: number): Task<boolean> {
    for (;;) {
      const found = block.search(key);
      const { level } = block;
      this.blocks[level] = block;
      if (level === 0) {
        this.shape = this.tree.shape;
        return answer(this.land(found));
      }
      const slot = (this.slots[level] = found >= 0 ? found : Math.max(~found - 1, 0));
      if (level <= lowestLevel) return answer(found >= 0);
      const child = this.tree.store.cachedChild(block, slot);
      if (this.ahead && level === 1) this.ahead.visit(this, child !== undefined);
      if (!child) return this.descendAfter(this.tree.store.child(block, slot), key, lowestLevel);
      block.aim(slot, child, key);
      block = child;
    }
  }

  private *descendAfter(reading: Task<TreeBlock>, key: Key, lowestLevel: number): Task<boolean> {
    return yield* this.descend(yield* reading, key, lowestLevel);
  }

  private crossLeaf(direction: 1 | -1): Task<boolean> {
    for (let level = 1; level <= this.tree.item.top.level; level++) {
      const slot = this.slots[level] + direction;
      if (slot < 0 || slot >= this.blocks[level].count) continue;
      this.slots[level] = slot;
      this.shape = -1;
      return this.descendEdge(this.blocks[level], direction);
    }
    return NO;
  }

  /** Follows the chosen slot of `block`, and below that the edge nearest to the leaf that is being left. */
  private descendEdge(block: TreeBlock, direction: 1 | -1): Task<boolean> {
    if (block.level === 0) {
      this.shape = this.tree.shape;
      return YES;
    }
    const { store } = this.tree;
    const slot = this.slots[block.level];
    const child = store.cachedChild(block, slot);
    if (this.ahead && block.level === 1) this.ahead.visit(this, child !== undefined);
    return child
      ? this.enter(child, direction)
      : andThen(store.child(block, slot), (read) => this.enter(read, direction));
  }

  private enter(block: TreeBlock, direction: 1 | -1): Task<boolean> {
    if (direction === 1) requireOrder(this.blocks[block.level], block);
    else requireOrder(block, this.blocks[block.level]);
    this.blocks[block.level] = block;
    this.slots[block.level] = direction === 1 ? 0 : block.count - 1;
    return this.descendEdge(block, direction);
  }
}

/** Keys must rise from one block to its neighbour, or a walk might never end. */
export function requireOrder(left: TreeBlock, right: TreeBlock): void {
  if (compareStoredKeys(left.view, left.entryAt(left.count - 1), right.view, right.entryAt(0)) < 0) return;
  throw corrupt(`the keys of the tree blocks at ${left.address} and ${right.address} are out of order`);
}

/**
 * Calls `visit` with the cursor on one item after another, until it returns false. `more` tells whether the cursor is
 * on an item to begin with. Over cached leaves it is a plain call.
 */
export function visitItems(cursor: Cursor, more: Task<boolean>, visit: () => boolean): Task<void> {
  for (; more === YES; more = cursor.step() ? YES : cursor.nextLeaf()) if (!visit()) return DONE;
  return more === NO ? DONE : visitAfter(cursor, more, visit);
}

function* visitAfter(cursor: Cursor, reading: Task<boolean>, visit: () => boolean): Task<void> {
  for (let more = yield* reading; more && visit();) more = cursor.step() || (yield* cursor.nextLeaf());
}

/** Gives what `decode` makes of the item under `key`, or of its absence. Over cached blocks it is a plain call. */
export function withItem<R>(tree: Tree, key: Key, decode: (cursor: Cursor | undefined) => Task<R>): Task<R> {
  const cursor = new Cursor(tree);
  const found = cursor.seek(key);
  if (found instanceof Ready) return decode(found === YES ? cursor : undefined);
  return chain(found, (exists) => decode(exists ? cursor : undefined));
}

/** Goes to the item under `key` or the one before it, if that has the same object id and type; or else to the next. */
export function seekCovering(cursor: Cursor, key: Key): Task<boolean> {
  return andThen(cursor.seekAtMost(key), (found) => {
    if (!found) return cursor.skipLeafEnd();
    return cursor.isOn(key.objectId, key.type) || cursor.step() ? YES : cursor.nextLeaf();
  });
}

/** Calls `visit` for each leaf's slots `[from, to)` from `first` to `last`, until it returns false. It reads ahead. */
export function* scanLeaves(
  tree: Tree,
  first: Key,
  last: Key,
  visit: (leaf: TreeBlock, from: number, to: number) => boolean,
): Task<void> {
  const cursor = new Cursor(tree).readAhead('always-forward', last);
  for (let more = yield* cursor.seekAtLeast(first); more; more = yield* cursor.nextLeaf()) {
    const { leaf, slot } = cursor;
    const found = leaf.search(last);
    const end = found < 0 ? ~found : found + 1;
    if ((slot < end && !visit(leaf, slot, end)) || end < leaf.count || found >= 0) return;
  }
}

/** Calls `visit` for each item from `first` to `last`, both included, until it returns false. It reads ahead. */
export function scan(
  tree: Tree,
  first: Key,
  last: Key,
  visit: (leaf: TreeBlock, slot: number) => boolean | void,
): Task<void> {
  return scanLeaves(tree, first, last, (leaf, from, to) => {
    for (let slot = from; slot < to; slot++) if (visit(leaf, slot) === false) return false;
    return true;
  });
}
