import { copyOf } from '../base/bytes.js';
import { Breach, BtrfsError, corrupt } from '../base/errors.js';
import type { Key } from '../format/key.js';
import { ITEM_ENTRY_SIZE } from '../format/tree-block.js';
import { DONE, type Task } from '../task/task.js';
import type { TreeBlock } from './block.js';
import { andThen, Cursor } from './cursor.js';
import { isSparse, makeRoom, propagateFirstKey, shrink } from './rebalance.js';

/** A cursor that changes its tree. A tree has one editor at work at a time: any other must seek before it goes on. */
export class Editor extends Cursor {
  /** The cursor's leaf, for a change of item data in place. An insertion, a splice or `modify` must have come first. */
  get dirtyLeaf(): TreeBlock {
    this.leaf.requireDirty();
    return this.leaf;
  }

  /** Makes the cursor's leaf dirty, copying the path as needed, so that the caller may change item data in place. */
  modify(): Task<void> {
    if (this.shape !== this.tree.shape) throw new Breach('an editor was used after its tree had changed');
    this.leaf.changedAt = ++this.tree.store.changes;
    if (!this.leaf.dirty) return this.copyPath();
    // A split or a merge of the leaf changes its ancestors in place.
    for (let level = this.tree.item.top.level; level > 0; level--) this.blocks[level].requireDirty();
    return DONE;
  }

  /** Goes to an item that must exist, and makes it changeable. */
  edit(key: Key): Task<void> {
    return andThen(this.seek(key), (found) => (found ? this.modify() : this.missing(key)));
  }

  /** Adds an item of zeros, which must not exist yet, and goes to it. */
  insert(key: Key, size: number): Task<void> {
    return this.insertBatch([key], [size]);
  }

  /** Adds items of zeros that are neighbours and fit in one leaf, and goes to the first. */
  insertBatch(keys: readonly Key[], sizes: readonly number[]): Task<void> {
    return andThen(this.seek(keys[0]), () => this.insertHere(keys, sizes));
  }

  /** Sets an item's data, whether it exists or not, and goes to it. */
  *put(key: Key, data: Uint8Array): Task<void> {
    if (yield* this.seek(key)) yield* this.splice(0, data.length - this.dataSize);
    else yield* this.insertHere([key], [data.length]);
    this.dirtyLeaf.bytes.set(data, this.dataAt);
  }

  /** Like `insertBatch`, when a seek for the first key has just been made. */
  insertHere(keys: readonly Key[], sizes: readonly number[]): Task<void> {
    const { leaf, slot } = this;
    if (slot < leaf.count && leaf.compare(slot, keys[keys.length - 1]) <= 0) {
      throw corrupt(`tree ${this.tree.id} already has the item ${this.key.toString()}`);
    }
    let need = keys.length * ITEM_ENTRY_SIZE;
    for (let i = 0; i < sizes.length; i++) need += sizes[i];
    if (need > leaf.capacity) throw new BtrfsError('EOVERFLOW', `an item of ${need} bytes does not fit in a leaf`);
    const copying = this.modify();
    if (copying !== DONE || leaf.freeBytes < need) return this.insertSlowly(copying, keys, sizes, need);
    this.place(keys, sizes);
    return DONE;
  }

  /** At `offset` in the item's data, inserts `change` zeros, or with a negative `change` removes bytes. */
  *splice(offset: number, change: number): Task<void> {
    yield* this.modify();
    if (change <= this.leaf.freeBytes) {
      if (change !== 0) this.leaf.spliceItem(this.slot, offset, change);
      return;
    }
    const { key, leaf, slot } = this;
    const data = copyOf(this.data);
    if (ITEM_ENTRY_SIZE + data.length + change > leaf.capacity) {
      throw new BtrfsError('EOVERFLOW', `the item ${key.toString()} would not fit in a leaf`);
    }
    leaf.removeEntries(slot, slot + 1);
    if (slot === 0) propagateFirstKey(this, 0);
    yield* this.insertHere([key], [data.length + change]);
    this.dirtyLeaf.bytes.set(data.subarray(0, offset), this.dataAt);
    this.dirtyLeaf.bytes.set(data.subarray(offset), this.dataAt + offset + change);
  }

  /** Gives the item another key. The leaf must be dirty, and the item must keep its place in the order. */
  rekey(key: Key): void {
    this.leaf.setKey(this.slot, key);
    if (this.slot === 0) propagateFirstKey(this, 0);
  }

  /** Removes `count` items of the cursor's leaf, from its slot on. Seek again afterwards. */
  remove(count = 1): Task<void> {
    const copying = this.modify();
    if (copying !== DONE) return andThen(copying, () => this.remove(count));
    const { leaf, slot } = this;
    leaf.removeEntries(slot, slot + count);
    if (slot === 0 && leaf.count > 0) propagateFirstKey(this, 0);
    return isSparse(leaf) && this.tree.item.top.level > 0 ? shrink(this, 0) : DONE;
  }

  /** Removes an item that must exist. */
  delete(key: Key): Task<void> {
    return andThen(this.seek(key), (found) => (found ? this.remove() : this.missing(key)));
  }

  /** Removes every item from `first` to `last`, both included, a leaf at a time. */
  *deleteRange(first: Key, last: Key): Task<void> {
    while (yield* this.seekAtLeast(first)) {
      const found = this.leaf.search(last);
      const end = found < 0 ? ~found : found + 1;
      const finished = end < this.leaf.count || found >= 0;
      if (end > this.slot) yield* this.remove(end - this.slot);
      if (finished) return;
    }
  }

  private missing(key: Key): never {
    throw corrupt(`tree ${this.tree.id} lacks the item ${key.toString()}`);
  }

  private *insertSlowly(copying: Task<void>, keys: readonly Key[], sizes: readonly number[], need: number): Task<void> {
    yield* copying;
    if (this.leaf.freeBytes < need) yield* makeRoom(this, keys[0], need);
    this.shape = this.tree.shape;
    this.place(keys, sizes);
  }

  private place(keys: readonly Key[], sizes: readonly number[]): void {
    this.leaf.insertItems(this.slot, keys, sizes);
    if (this.slot === 0) propagateFirstKey(this, 0);
  }

  private *copyPath(): Task<void> {
    const { tree, blocks, slots } = this;
    const topLevel = tree.item.top.level;
    for (let level = topLevel; level >= 0; level--) {
      if (blocks[level].dirty) continue;
      const copy = (blocks[level] = yield* tree.copyBlock(blocks[level]));
      if (level === topLevel) tree.setTop(copy);
      else blocks[level + 1].setChild(slots[level + 1], copy);
    }
    this.shape = tree.shape;
  }
}
