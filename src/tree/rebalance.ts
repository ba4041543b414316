// Changes to the shape of a tree, around the path of a cursor. Every block on the path is dirty, and stays so.

import { BtrfsError } from '../base/errors.js';
import { MAX_LEVEL } from '../format/constants.js';
import type { Key } from '../format/key.js';
import { POINTER_ENTRY_SIZE } from '../format/tree-block.js';
import type { Task } from '../task/task.js';
import type { TreeBlock } from './block.js';
import { type Cursor, requireOrder } from './cursor.js';

type Side = -1 | 1;
const LEFT = -1;
const RIGHT = 1;

/** Carries a new first key of the block at `level` up through its ancestors. */
export function propagateFirstKey({ blocks, slots, tree }: Cursor, level: number): void {
  const key = blocks[level].key(0);
  while (++level <= tree.item.top.level) {
    blocks[level].setKey(slots[level], key);
    if (slots[level] > 0) break;
  }
}

/**
 * Frees `need` bytes at the cursor's place for items that start with `key`. The cursor may end in another leaf, even an
 * empty one, and the caller must insert there at once.
 */
export function* makeRoom(path: Cursor, key: Key, need: number): Task<void> {
  if (yield* pushRight(path, need)) return;
  if (yield* pushLeft(path, need)) return;
  while (path.leaf.freeBytes < need) yield* splitLeaf(path, key, need);
}

/** After entries were removed at `level`: drops an empty block, merges a sparse one, and lowers the tree if it can. */
export function* shrink(path: Cursor, level: number): Task<void> {
  const { tree, blocks, slots } = path;
  for (; level < tree.item.top.level; level++) {
    const block = blocks[level];
    if (block.count > 0 && !(isSparse(block) && (yield* mergeIntoNeighbour(path, level)))) return;
    const parent = blocks[level + 1];
    parent.removeEntries(slots[level + 1], slots[level + 1] + 1);
    if (slots[level + 1] === 0 && parent.count > 0) propagateFirstKey(path, level + 1);
    tree.releaseBlock(block);
  }
  let top = blocks[level];
  while (top.level > 0 && top.count <= 1) {
    // A top block is never shared, so the child is copied before it takes that place.
    const lower = top.count === 1 ? yield* dirtyChild(path, top, 0) : yield* tree.createBlock(0, top.key(0));
    tree.setTop(lower);
    tree.releaseBlock(top);
    top = lower;
  }
}

/** Spreads the children of the top node over new nodes, `width` to each, so that the top holds only those. */
export function* narrowTop(path: Cursor, width: number): Task<void> {
  const { tree, blocks } = path;
  const wide = blocks[tree.item.top.level];
  yield* makeRoomInParent(path, wide.level);
  while (wide.count >= 2 * width) {
    const at = wide.count - width;
    const right = yield* tree.createBlock(wide.level, wide.key(at));
    wide.moveEntries(at, wide.count, right, 0);
    blocks[wide.level + 1].insertChild(1, right.key(0), right);
  }
}

/** Moves the first items of the cursor's leaf to its left sibling, which must have room. Seek again afterwards. */
export function* moveLeft(path: Cursor, count: number): Task<void> {
  const target = yield* dirtyChild(path, path.blocks[1], path.slots[1] - 1);
  path.leaf.moveEntries(0, count, target, target.count);
  return path.leaf.count > 0 ? propagateFirstKey(path, 0) : yield* shrink(path, 0);
}

/** Whether a block is worth merging. The gap to a full block keeps a merge and a split from taking turns. */
export function isSparse(block: TreeBlock): boolean {
  return block.usedBytes < block.capacity / 4;
}

function* neighbour({ tree, blocks, slots }: Cursor, level: number, side: Side): Task<TreeBlock | undefined> {
  if (level === tree.item.top.level) return undefined;
  const slot = slots[level + 1] + side;
  if (slot < 0 || slot >= blocks[level + 1].count) return undefined;
  const block = yield* tree.store.child(blocks[level + 1], slot);
  if (side === LEFT) requireOrder(block, blocks[level]);
  else requireOrder(blocks[level], block);
  return block;
}

function* dirtyChild({ tree }: Cursor, parent: TreeBlock, slot: number): Task<TreeBlock> {
  const child = yield* tree.store.child(parent, slot);
  tree.shape++;
  if (child.dirty) return child;
  const copy = yield* tree.copyBlock(child);
  parent.setChild(slot, copy);
  return copy;
}

/** How many bytes to push into a neighbour: half of its room, so that it does not push them straight back. */
function pushGoal(leaf: TreeBlock, other: TreeBlock | undefined, need: number): number {
  if (!other || other.freeBytes < leaf.capacity / 8) return 0;
  return Math.max(need - leaf.freeBytes, other.freeBytes / 2);
}

function* pushRight(path: Cursor, need: number): Task<boolean> {
  const { leaf, slot, blocks, slots } = path;
  const right = yield* neighbour(path, 0, RIGHT);
  const goal = pushGoal(leaf, right, need);
  if (!right || goal === 0) return false;
  let from = leaf.count;
  while (from > Math.max(slot, 1) && leaf.bytesOf(from, leaf.count) < goal) {
    if (leaf.bytesOf(from - 1, leaf.count) > right.freeBytes) break;
    from--;
  }
  const moved = leaf.bytesOf(from, leaf.count);
  const staysHere = leaf.freeBytes + moved >= need;
  if (!staysHere && (from !== slot || right.freeBytes - moved < need)) return false;
  const target = yield* dirtyChild(path, blocks[1], slots[1] + 1);
  leaf.moveEntries(from, leaf.count, target, 0);
  blocks[1].setKey(slots[1] + 1, target.key(0));
  if (!staysHere) moveTo(path, 0, target, slots[1] + 1, 0);
  return true;
}

function* pushLeft(path: Cursor, need: number): Task<boolean> {
  const { leaf, slot, blocks, slots } = path;
  const left = yield* neighbour(path, 0, LEFT);
  const goal = pushGoal(leaf, left, need);
  if (!left || goal === 0) return false;
  let to = 0;
  while (to < Math.min(slot, leaf.count - 1) && leaf.bytesOf(0, to) < goal) {
    if (leaf.bytesOf(0, to + 1) > left.freeBytes) break;
    to++;
  }
  if (leaf.freeBytes + leaf.bytesOf(0, to) < need) return false;
  const target = yield* dirtyChild(path, blocks[1], slots[1] - 1);
  leaf.moveEntries(0, to, target, target.count);
  propagateFirstKey(path, 0);
  slots[0] -= to;
  return true;
}

function* splitLeaf(path: Cursor, key: Key, need: number): Task<void> {
  yield* makeRoomInParent(path, 0);
  const { leaf, slot, tree, blocks, slots } = path;
  let at = leaf.count;
  // Appended items start a leaf of their own, so that a tree filled in order has full leaves.
  if (slot < leaf.count) {
    for (at = 1; at < leaf.count - 1 && leaf.bytesOf(0, at) < leaf.usedBytes / 2;) at++;
    const neighbours = slot <= at ? leaf.bytesOf(0, at) : leaf.bytesOf(at, leaf.count);
    if (neighbours + need > leaf.capacity) at = slot;
  }
  const firstKey = at === leaf.count ? key : leaf.key(at);
  const right = yield* tree.createBlock(0, firstKey);
  leaf.moveEntries(at, leaf.count, right, 0);
  blocks[1].insertChild(slots[1] + 1, firstKey, right);
  if (slot > at || right.count === 0) moveTo(path, 0, right, slots[1] + 1, slot - at);
}

/** Makes sure that the block at `level` has a parent with room for one more child. */
function* makeRoomInParent(path: Cursor, level: number): Task<void> {
  const { tree, blocks, slots } = path;
  if (level === tree.item.top.level) {
    if (level === MAX_LEVEL) throw new BtrfsError('EOVERFLOW', `tree ${tree.id} has as many levels as btrfs allows`);
    const top = yield* tree.createBlock(level + 1, blocks[level].key(0));
    top.insertChild(0, blocks[level].key(0), blocks[level]);
    tree.setTop(top);
    blocks[level + 1] = top;
    slots[level + 1] = 0;
    return;
  }
  const node = blocks[level + 1];
  if (node.freeBytes >= POINTER_ENTRY_SIZE) return;
  yield* makeRoomInParent(path, level + 1);
  const slot = slots[level + 1];
  const at = node.count - (slot === node.count - 1 ? node.count >> 3 : node.count >> 1);
  const right = yield* tree.createBlock(node.level, node.key(at));
  node.moveEntries(at, node.count, right, 0);
  blocks[level + 2].insertChild(slots[level + 2] + 1, right.key(0), right);
  if (slot >= at) moveTo(path, level + 1, right, slots[level + 2] + 1, slot - at);
}

/** Empties the block at `level` into a neighbour, if one has ample room. */
function* mergeIntoNeighbour(path: Cursor, level: number): Task<boolean> {
  const block = path.blocks[level];
  const parent = path.blocks[level + 1];
  for (const side of [LEFT, RIGHT] as const) {
    const other = yield* neighbour(path, level, side);
    if (!other || other.usedBytes + block.usedBytes > (block.capacity * 7) / 8) continue;
    const slot = path.slots[level + 1] + side;
    const target = yield* dirtyChild(path, parent, slot);
    block.moveEntries(0, block.count, target, side === LEFT ? target.count : 0);
    parent.setKey(slot, target.key(0));
    return true;
  }
  return false;
}

function moveTo(path: Cursor, level: number, block: TreeBlock, parentSlot: number, slot: number): void {
  path.blocks[level] = block;
  path.slots[level] = slot;
  path.slots[level + 1] = parentSlot;
}
