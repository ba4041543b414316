import { getI64 } from '../../base/bytes.js';
import { ItemType } from '../../format/constants.js';
import { findDirEntry } from '../../format/dir-item.js';
import { Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';
import { decodeEntry, type Entry, lookup } from './entries.js';

/** So many rising inode numbers in a row are taken for a walk. */
const STREAK = 2;
const NAMES_AFTER_FAILURE = 1000;

/**
 * Follows a caller who visits a directory's names in the order of their making, and finds each in the directory's
 * index, next to the last. By their hashes they would lie all over the directory, which may be larger than the cache.
 */
export class SequentialLookups {
  /** On the index item of the last name, for as long as no tree changes. */
  private cursor: Cursor | undefined = undefined;
  private changes = -1;
  private lastInode = 0;
  private streak = 0;

  /** The same as `lookup`. */
  find(directory: Entry, name: Uint8Array, text: string): Task<Entry | undefined> {
    const { tree } = directory.subvolume;
    if (this.changes !== tree.store.changes) {
      this.changes = tree.store.changes;
      this.cursor = undefined;
      this.streak = 0;
      return lookup(directory, name, text);
    }
    const { cursor } = this;
    // A name is often asked for twice, as by a stat and an open.
    for (let tries = 0; cursor?.tree === tree && tries < 2; tries++) {
      const { leaf } = cursor;
      const slot = cursor.slot + 1 - tries;
      if (slot >= leaf.count || leaf.type(slot) !== ItemType.DIR_INDEX || leaf.objectId(slot) !== directory.id)
        continue;
      const at = leaf.dataAt(slot);
      if (findDirEntry(leaf.bytes, leaf.view, at, at + 1, name) < 0) continue;
      cursor.slots[0] = slot;
      this.lastInode = getI64(leaf.view, at);
      return decodeEntry(directory, leaf, at, name, text);
    }
    return this.lookUpAndFollow(directory, name, text);
  }

  private *lookUpAndFollow(directory: Entry, name: Uint8Array, text: string): Task<Entry | undefined> {
    const entry = yield* lookup(directory, name, text);
    if (!entry || entry.id === this.lastInode) return entry;
    this.streak = entry.id === this.lastInode + 1 ? this.streak + 1 : 0;
    this.lastInode = entry.id;
    if (this.streak >= STREAK) yield* this.follow(directory, entry.id);
    return entry;
  }

  private *follow({ subvolume: { tree }, id }: Entry, inode: number): Task<void> {
    const { changes } = tree.store;
    const cursor = new Cursor(tree);
    try {
      if (!(yield* cursor.seek(Key.of(inode, ItemType.INODE_REF, id)))) return;
      yield* cursor.seek(Key.of(id, ItemType.DIR_INDEX, getI64(cursor.leaf.view, cursor.dataAt)));
      if (changes === tree.store.changes) this.cursor = cursor;
    } catch {
      // The lookup has succeeded, and so can the next ones, without a damaged index.
      this.streak = -NAMES_AFTER_FAILURE;
    }
  }
}
