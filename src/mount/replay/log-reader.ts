import { copyOf } from '../../base/bytes.js';
import { corrupt } from '../../base/errors.js';
import { logRootKey } from '../../files/log/fsync-log.js';
import { isSubvolumeId, LAST_OFFSET, ObjectId } from '../../format/constants.js';
import { FIRST_KEY, type Key } from '../../format/key.js';
import { decodeRootItem, newRootItem } from '../../format/root-item.js';
import type { BlockPointer } from '../../format/tree-block.js';
import type { Task } from '../../task/task.js';
import type { BlockStore } from '../../tree/block-store.js';
import type { TreeBlock } from '../../tree/block.js';
import { Cursor, scan } from '../../tree/cursor.js';
import { Tree } from '../../tree/tree.js';

/** An item of a log tree. */
export interface LogItem {
  readonly key: Key;
  readonly data: Uint8Array;
}

/** The tree that a superblock's log pointer leads to, and the log of each subvolume that it lists. */
export function* openLogs(store: BlockStore, top: BlockPointer): Task<{ root: Tree; logs: Map<number, Tree> }> {
  const id = ObjectId.TREE_LOG;
  const root = new Tree(id, newRootItem(id, top, 0), store);
  const logs = new Map<number, Tree>();
  yield* scan(root, logRootKey(0), logRootKey(LAST_OFFSET), (leaf, slot) => {
    const item = decodeRootItem(leaf.data(slot));
    if (item.top.generation !== top.generation) throw corrupt('the fsync log holds a tree of another transaction');
    if (isSubvolumeId(leaf.offset(slot))) logs.set(leaf.offset(slot), new Tree(id, item, store));
  });
  return { root, logs };
}

/** Calls `visit` for every block of a tree. */
export function* forEachBlock(tree: Tree, visit: (block: TreeBlock) => Task<void>): Task<void> {
  yield* descend(tree.store, yield* tree.top(), visit);
}

function* descend(store: BlockStore, block: TreeBlock, visit: (block: TreeBlock) => Task<void>): Task<void> {
  yield* visit(block);
  for (let slot = 0; block.level > 0 && slot < block.count; slot++) {
    yield* descend(store, yield* store.child(block, slot), visit);
  }
}

/** Calls `visit`, in key order, for each item of the given types that belongs to an inode. It may change other trees. */
export function* forEachItem(log: Tree, types: readonly number[], visit: (item: LogItem) => Task<void>): Task<void> {
  const cursor = new Cursor(log);
  for (let more = yield* cursor.seekAtLeast(FIRST_KEY); more; more = cursor.step() || (yield* cursor.nextLeaf())) {
    const { objectId } = cursor;
    if (!types.includes(cursor.type) || objectId < ObjectId.FIRST_FREE || !Number.isSafeInteger(objectId)) continue;
    yield* visit({ key: cursor.key, data: copyOf(cursor.data) });
  }
}
