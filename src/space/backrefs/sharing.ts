// Whether a data extent is shared, as fiemap means it: it has several backrefs, or a leaf that points to it lies under a
// block with several references. No owner needs to be found for that.

import { getI64 } from '../../base/bytes.js';
import { corrupt } from '../../base/errors.js';
import { KiB } from '../../base/size.js';
import { ItemType } from '../../format/constants.js';
import { EXTENT_ITEM_SIZE, ExtentField, readInlineRef } from '../../format/extent-item.js';
import { FileExtentField } from '../../format/file-extent.js';
import { Header, HeaderFlag } from '../../format/tree-block.js';
import { tally } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import { ADDRESS_UNIT } from '../../tree/block-cache.js';
import type { TreeBlock } from '../../tree/block.js';
import { Cursor } from '../../tree/cursor.js';
import type { Tree } from '../../tree/tree.js';
import type { DelayedRefs } from '../delayed-refs.js';
import { blockSharing, seekExtentItem } from '../extent-lookup.js';
import { readExtentItemsAhead } from '../ref-readahead.js';
import { ExtentReader } from './extent-reader.js';
import { CountedItems } from './file-items.js';
import type { BackrefSource, Learned } from './source.js';

/** A question's place in the order is its address and its index in one number, so that a plain sort can order them. */
const MAX_QUESTIONS = 2 ** 14;
const SORTED_UNITS = 2 ** 53 / MAX_QUESTIONS;
/** With this many questions in a row of rising addresses, the next batch will most likely go on from there. */
const LONG_ASCENT = 256;
/** Extents this close mostly lie in one leaf, so reading ahead for the first is enough. */
const SAME_LEAF_SPAN = 128 * KiB;

/** Whether an item of the extent tree is that of a data extent with just one reference. */
function hasOneReference(leaf: TreeBlock, slot: number): boolean {
  return leaf.type(slot) === ItemType.EXTENT_ITEM && getI64(leaf.view, leaf.dataAt(slot) + ExtentField.REFS) === 1;
}

/**
 * Answers for the extents of one subvolume, in batches: `ask` about many, and `answer` looks them up in address order.
 * `mark` is called with the tag of each one that is shared. It is of use only until a tree changes.
 */
export class Sharing<Tag> {
  private readonly learned: Learned;
  /** Absent while there are none. */
  private readonly delayed: DelayedRefs | undefined;
  private readonly cursor: Cursor;
  private readonly addresses: number[] = [];
  private readonly tags: Tag[] = [];
  /** The extents asked about in pieces that are older than the last snapshot, so that other leaves can matter. */
  private readonly mayBeSnapshotted = new Set<number>();
  /** The questions since the last `answer`. They are tallied together, which keeps that out of the loop over items. */
  private asked = 0;
  private lastPartial = 0;
  private ascending = true;
  private streaming = false;

  constructor(
    private readonly source: BackrefSource,
    private readonly tree: Tree,
    extentTree: Tree,
    private readonly mark: (tag: Tag) => void,
  ) {
    this.learned = source.learned;
    this.delayed = source.space?.delayed.empty ? undefined : source.space?.delayed;
    this.cursor = new Cursor(extentTree);
  }

  /** Whether it can go on with a tree, which it can if that is its own and nothing has changed. */
  serves(tree: Tree): boolean {
    return tree === this.tree && this.source.learned === this.learned;
  }

  /** Whether `answer` must be called before the items of another leaf are asked about. */
  get full(): boolean {
    return this.addresses.length >= MAX_QUESTIONS / 2;
  }

  /** Whether another tree has the cursor's leaf too. Then all that the leaf points to is shared. */
  *leafIsShared(cursor: Cursor): Task<boolean> {
    const { lastSnapshot, top } = this.tree.item;
    for (let level = top.level - 1; level >= 0; level--) {
      const block = cursor.blocks[level];
      if (block.generation > lastSnapshot && !(block.bytes[Header.FLAGS] & HeaderFlag.RELOC)) continue;
      const shared = this.learned.sharedBlocks.get(block.address);
      tally(shared === undefined ? 'sharednessFound' : 'sharednessRemembered');
      if (shared ?? (yield* this.learnBlock(block.address))) return true;
    }
    return false;
  }

  /** Asks about the extent at `address`, for the file extent item at `at` in a leaf that is not shared. */
  ask(leaf: TreeBlock, at: number, address: number, tag: Tag): void {
    const { addresses } = this;
    const { view } = leaf;
    this.asked++;
    if (view.getInt32(at + FileExtentField.LENGTH, true) !== view.getInt32(at + FileExtentField.RAM_BYTES, true)) {
      const shared = this.learned.sharedExtents.get(address);
      if (shared !== undefined) return shared ? this.mark(tag) : undefined;
      if (address !== this.lastPartial && getI64(view, at) <= this.tree.item.lastSnapshot) {
        this.mayBeSnapshotted.add((this.lastPartial = address));
      }
    }
    if (this.isKnownSingle(address)) return;
    if (addresses.length > 0 && address < addresses[addresses.length - 1]) this.ascending = false;
    addresses.push(address);
    this.tags.push(tag);
  }

  *answer(): Task<void> {
    const { addresses, tags, cursor } = this;
    const order = this.ascending ? undefined : this.sortedOrder();
    const streaming = this.ascending && addresses.length >= LONG_ASCENT;
    if (streaming !== this.streaming) cursor.readAhead(streaming ? 'always-forward' : 'none');
    this.streaming = streaming;
    const { store } = this.tree;
    const { reads } = store;
    let previous = 0;
    let lookedUp = 0;
    let shared = false;
    for (let i = 0, covered = streaming ? addresses.length : 0; i < addresses.length; i++) {
      const index = order ? order[i] % MAX_QUESTIONS : i;
      const address = addresses[index];
      if (address !== previous) {
        if (this.isKnownSingle(address)) continue;
        if (i >= covered && store.reads !== reads) covered = this.readAhead(i, order);
        const found = !this.delayed?.find(address) && (yield* seekExtentItem(cursor, address));
        shared = (found ? this.decideFromItem(address) : undefined) ?? (yield* this.decideFromBackrefs(address));
        previous = address;
        lookedUp++;
      }
      if (shared) this.mark(tags[index]);
    }
    tally('sharednessFound', lookedUp);
    tally('sharednessRemembered', this.asked - lookedUp);
    addresses.length = tags.length = this.lastPartial = this.asked = 0;
    this.mayBeSnapshotted.clear();
    this.ascending = true;
  }

  private isKnownSingle(address: number): boolean {
    return this.learned.singles.has(address) && !this.delayed?.find(address);
  }

  /** Once a leaf had to be read, fetches those for the next questions. Tells up to which. */
  private readAhead(from: number, order: Float64Array | undefined): number {
    const { addresses, cursor } = this;
    const wanted: number[] = [];
    let last = -SAME_LEAF_SPAN;
    for (; from < addresses.length && wanted.length < cursor.tree.store.cache.capacity >> 1; from++) {
      const address = addresses[order ? order[from] % MAX_QUESTIONS : from];
      if (address - last >= SAME_LEAF_SPAN) wanted.push((last = address));
    }
    if (cursor.tree.store.fetcher.worthwhile) readExtentItemsAhead(cursor.tree, wanted);
    return from;
  }

  private sortedOrder(): Float64Array {
    const { addresses } = this;
    const order = new Float64Array(addresses.length);
    for (let i = 0; i < order.length; i++) {
      order[i] = (Math.floor(addresses[i] / ADDRESS_UNIT) % SORTED_UNITS) * MAX_QUESTIONS + i;
    }
    return order.sort();
  }

  private *learnBlock(address: number): Task<boolean> {
    const { refs } = yield* blockSharing(this.cursor.tree, this.delayed, address);
    return this.learned.sharedBlocks.set(address, refs > 1);
  }

  /** What the extent item under the cursor settles by itself: one reference, or a first backref that is not all. */
  private decideFromItem(address: number): boolean | undefined {
    const { leaf, slot } = this.cursor;
    if (hasOneReference(leaf, slot)) {
      let [first, last] = [slot, slot];
      while (first > 0 && hasOneReference(leaf, first - 1)) first--;
      while (last + 1 < leaf.count && hasOneReference(leaf, last + 1)) last++;
      if (first < last) this.learned.singles.add(leaf.objectId(first), leaf.objectId(last) + leaf.offset(last));
      return false;
    }
    const at = leaf.dataAt(slot);
    if (leaf.dataSize(slot) === EXTENT_ITEM_SIZE) return undefined;
    const { count } = readInlineRef(leaf.view, at + EXTENT_ITEM_SIZE);
    if (count === 0 || count >= getI64(leaf.view, at + ExtentField.REFS)) return undefined;
    return this.learned.sharedExtents.set(address, true);
  }

  private *decideFromBackrefs(address: number): Task<boolean> {
    const extent = yield* new ExtentReader(this.cursor.tree, this.source.space).at(address, 2);
    if (!extent) throw corrupt(`a file points to the extent at ${address}, which has no references`);
    const [ref] = extent.refs;
    let shared = extent.refs.length > 1;
    if (!shared && ref.count === 1) return false;
    if (!shared && ref.type === ItemType.EXTENT_DATA_REF && this.mayBeSnapshotted.has(address)) {
      tally('backrefsFollowed');
      const items = new CountedItems(new Cursor(this.tree), extent, ref);
      while (!shared && (yield* items.next())) shared = yield* this.leafIsShared(items.cursor);
    }
    return this.learned.sharedExtents.set(address, shared);
  }
}
