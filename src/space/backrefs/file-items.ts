// From a data backref to the file extent items that it counts.

import { getI64 } from '../../base/bytes.js';
import { ItemType } from '../../format/constants.js';
import type { Backref } from '../../format/extent-item.js';
import { FileExtentField, MAX_COMPRESSED_EXTENT_BYTES } from '../../format/file-extent.js';
import { Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import type { Cursor } from '../../tree/cursor.js';
import { dataAddressAt } from '../data-address.js';
import type { ExtentRecord } from './extent-reader.js';

/** Beyond this many backrefs, searching them for each of their items would cost more than a set. */
const FEW_REFS = 32;
const namedLeaves = new WeakMap<ExtentRecord, Set<number>>();

/** Whether one of an extent's backrefs names this leaf. */
function namesLeaf(extent: ExtentRecord, address: number): boolean {
  const { refs } = extent;
  if (refs.length <= FEW_REFS)
    return refs.some(({ type, holder }) => holder === address && type === ItemType.SHARED_DATA_REF);
  let leaves = namedLeaves.get(extent);
  if (!leaves) {
    leaves = new Set(refs.filter(({ type }) => type === ItemType.SHARED_DATA_REF).map(({ holder }) => holder));
    namedLeaves.set(extent, leaves);
  }
  return leaves.has(address);
}

/**
 * Finds the items that an EXTENT_DATA_REF of `extent` counts, one at a time, with a cursor on the ref's tree. With a
 * `position` in the extent, it may leave out those that do not cover that byte.
 */
export class CountedItems {
  private left: number;
  private started = false;

  constructor(
    readonly cursor: Cursor,
    private readonly extent: ExtentRecord,
    private readonly ref: Backref,
    private readonly position?: number,
  ) {
    this.left = ref.count;
  }

  /** Whether it is known that there is no next item. */
  get exhausted(): boolean {
    return this.left === 0;
  }

  /** Goes to the next item. Tells whether there is one. */
  *next(): Task<boolean> {
    const { cursor, ref, extent, position, started } = this;
    if (this.exhausted) return false;
    // An extent of this size is not compressed, so the byte has just one place in the file.
    if (position !== undefined && extent.length > MAX_COMPRESSED_EXTENT_BYTES) {
      const key = Key.of(ref.inode, ItemType.EXTENT_DATA, Math.max(ref.offset + position, 0));
      this.left = 0;
      return !this.isDropped(key) && (yield* cursor.seekAtMost(key)) && this.isCounted();
    }
    this.started = true;
    const end = ref.offset + Math.max(extent.length, MAX_COMPRESSED_EXTENT_BYTES);
    let more = started ? cursor.step() || (yield* cursor.nextLeaf()) : yield* cursor.seekAtLeast(this.firstKey());
    for (; more; more = cursor.step() || (yield* cursor.nextLeaf())) {
      if (!cursor.isOn(ref.inode, ItemType.EXTENT_DATA) || cursor.offset >= end) break;
      if (!this.isCounted()) continue;
      this.left--;
      return true;
    }
    this.left = 0;
    return false;
  }

  private firstKey(): Key {
    const key = Key.of(this.ref.inode, ItemType.EXTENT_DATA, Math.max(this.ref.offset, 0));
    return this.isDropped(key) ? this.cursor.tree.item.dropProgress : key;
  }

  /** The part of a deleted tree that has been dropped must not be entered: its blocks may hold something else by now. */
  private isDropped(key: Key): boolean {
    const { refs, dropLevel, dropProgress } = this.cursor.tree.item;
    return refs === 0 && dropLevel > 0 && key.compare(dropProgress) < 0;
  }

  /** The tree may also have leaves that count for another: those that it inherited, and those with their own refs. */
  private isCounted(): boolean {
    const { ref, extent } = this;
    const { leaf, slot } = this.cursor;
    return (
      dataAddressAt(leaf, slot) === extent.address &&
      leaf.objectId(slot) === ref.inode &&
      leaf.offset(slot) - getI64(leaf.view, leaf.dataAt(slot) + FileExtentField.OFFSET) === ref.offset &&
      leaf.owner === ref.holder &&
      !namesLeaf(extent, leaf.address)
    );
  }
}
