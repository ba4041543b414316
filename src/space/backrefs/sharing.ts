// Whether a data extent is shared, as fiemap means it: it has several backrefs, or a leaf that points to it lies under a
// block with several references. No owner needs to be found for that.

import { getI64 } from '../../base/bytes.js';
import { corrupt } from '../../base/errors.js';
import type { MaybePromise } from '../../base/promises.js';
import { ItemType } from '../../format/constants.js';
import { EXTENT_ITEM_SIZE, ExtentField, readInlineRef } from '../../format/extent-item.js';
import { FileExtentField } from '../../format/file-extent.js';
import { Header, HeaderFlag } from '../../format/tree-block.js';
import type { TreeBlock } from '../../tree/block.js';
import { ADDRESS_UNIT } from '../../tree/block-cache.js';
import { Cursor } from '../../tree/cursor.js';
import type { Tree } from '../../tree/tree.js';
import { blockSharing, seekExtentItem } from '../extent-lookup.js';
import { readExtentItemsAhead } from '../ref-readahead.js';
import { ExtentReader } from './extent-reader.js';
import { CountedItems } from './file-items.js';
import type { BackrefSource, Learned } from './source.js';

/** A question's place in the order is its address and its index in one number, so that a plain sort can order them. */
const MAX_QUESTIONS = 2 ** 14;
const SORTED_UNITS = 2 ** 53 / MAX_QUESTIONS;
/** An extent this many items ahead is found sooner by stepping than by searching. */
const NEARBY_ITEMS = 4;

/**
 * Answers for the extents of one subvolume, in batches: `ask` about many, and `answer` looks them up in address order.
 * `mark` is called with the tag of each one that is shared. No tree may change while it is in use.
 */
export class Sharing<Tag> {
  private readonly learned: Learned;
  private readonly cursor: Cursor;
  private readonly addresses: number[] = [];
  private readonly tags: Tag[] = [];
  /** The extents asked about in pieces that are older than the last snapshot, so that other leaves can matter. */
  private readonly mayBeSnapshotted = new Set<number>();
  private lastPartial = 0;
  private ascending = true;

  private constructor(
    private readonly source: BackrefSource,
    private readonly tree: Tree,
    extentTree: Tree,
    private readonly mark: (tag: Tag) => void,
  ) {
    this.learned = source.learned;
    this.cursor = new Cursor(extentTree);
  }

  static async of<Tag>(source: BackrefSource, tree: Tree, mark: (tag: Tag) => void): Promise<Sharing<Tag>> {
    return new Sharing(source, tree, await source.extentTree(), mark);
  }

  /** Whether `answer` must be called before the items of another leaf are asked about. */
  get full(): boolean {
    return this.addresses.length >= MAX_QUESTIONS / 2;
  }

  /** Whether another tree has the cursor's leaf too. Then all that the leaf points to is shared. */
  leafIsShared(cursor: Cursor): MaybePromise<boolean> {
    const { lastSnapshot, top } = this.tree.item;
    for (let level = top.level - 1; level >= 0; level--) {
      const block = cursor.blocks[level];
      if (block.generation > lastSnapshot && !(block.bytes[Header.FLAGS] & HeaderFlag.RELOC)) continue;
      const shared = this.learned.sharedBlocks.get(block.address);
      if (shared) return true;
      if (shared === undefined) return this.learnAndResume(block.address, cursor);
    }
    return false;
  }

  /** Asks about the extent at `address`, for the file extent item at `at` in a leaf that is not shared. */
  ask(leaf: TreeBlock, at: number, address: number, tag: Tag): void {
    const { addresses } = this;
    const { view } = leaf;
    if (view.getInt32(at + FileExtentField.LENGTH, true) !== view.getInt32(at + FileExtentField.RAM_BYTES, true)) {
      const shared = this.learned.sharedExtents.get(address);
      if (shared !== undefined) return shared ? this.mark(tag) : undefined;
      if (address !== this.lastPartial && getI64(view, at) <= this.tree.item.lastSnapshot) {
        this.mayBeSnapshotted.add((this.lastPartial = address));
      }
    }
    if (addresses.length > 0 && address < addresses[addresses.length - 1]) this.ascending = false;
    addresses.push(address);
    this.tags.push(tag);
  }

  async answer(): Promise<void> {
    const { addresses, tags } = this;
    const order = this.ascending ? undefined : this.sortedOrder();
    let previous = 0;
    let shared: boolean | undefined = false;
    const { store } = this.tree;
    const { reads } = store;
    for (let i = 0, covered = 0; i < addresses.length; i++) {
      if (i >= covered && store.reads !== reads) covered = this.readAhead(i, order);
      const index = order ? order[i] % MAX_QUESTIONS : i;
      const address = addresses[index];
      if (address !== previous) shared = this.decideNearby(address) ?? (await this.decide(address));
      if (shared) this.mark(tags[index]);
      previous = address;
    }
    addresses.length = tags.length = this.lastPartial = 0;
    this.mayBeSnapshotted.clear();
    this.ascending = true;
  }

  /** Once a leaf had to be read, fetches those for the next questions. Tells up to which. */
  private readAhead(from: number, order: Float64Array | undefined): number {
    const { addresses, cursor } = this;
    const length = Math.min(addresses.length - from, cursor.tree.store.cache.capacity >> 1);
    const addressAt = (_: unknown, i: number): number => addresses[order ? order[from + i] % MAX_QUESTIONS : from + i];
    if (cursor.tree.store.fetcher.worthwhile) readExtentItemsAhead(cursor.tree, Array.from({ length }, addressAt));
    return from + length;
  }

  private sortedOrder(): Float64Array {
    const { addresses } = this;
    const order = new Float64Array(addresses.length);
    for (let i = 0; i < order.length; i++) {
      order[i] = (Math.floor(addresses[i] / ADDRESS_UNIT) % SORTED_UNITS) * MAX_QUESTIONS + i;
    }
    return order.sort();
  }

  private async learnAndResume(address: number, cursor: Cursor): Promise<boolean> {
    const { refs } = await blockSharing(this.cursor.tree, this.source.space?.delayed, address);
    return this.learned.sharedBlocks.set(address, refs > 1) || this.leafIsShared(cursor);
  }

  /** The common case, with neither a search nor an await: the extent's item follows the last one, and settles it. */
  private decideNearby(address: number): boolean | undefined {
    const { cursor } = this;
    if (cursor.leaf === undefined || this.source.space?.delayed.find(address)) return undefined;
    const { leaf } = cursor;
    const end = Math.min(cursor.slot + 1 + NEARBY_ITEMS, leaf.count);
    for (let slot = cursor.slot + 1; slot < end; slot++) {
      if (leaf.objectId(slot) !== address || leaf.type(slot) !== ItemType.EXTENT_ITEM) continue;
      cursor.slots[0] = slot;
      return this.decideFromItem();
    }
    return undefined;
  }

  private decideFromItem(): boolean | undefined {
    const { leaf, slot } = this.cursor;
    const at = leaf.dataAt(slot);
    const refs = getI64(leaf.view, at + ExtentField.REFS);
    if (refs === 1) return false;
    if (leaf.dataSize(slot) === EXTENT_ITEM_SIZE) return undefined;
    const { count } = readInlineRef(leaf.view, at + EXTENT_ITEM_SIZE);
    return count > 0 && count < refs ? true : undefined;
  }

  private async decide(address: number): Promise<boolean> {
    const { space } = this.source;
    if (!space?.delayed.find(address) && (await seekExtentItem(this.cursor, address))) {
      const shared = this.decideFromItem();
      if (shared !== undefined) return shared && this.learned.sharedExtents.set(address, true);
    }
    const extent = await new ExtentReader(this.cursor.tree, space).at(address, 2);
    if (!extent) throw corrupt(`a file points to the extent at ${address}, which has no references`);
    const [ref] = extent.refs;
    let shared = extent.refs.length > 1;
    if (!shared && ref.count === 1) return false;
    if (!shared && ref.type === ItemType.EXTENT_DATA_REF && this.mayBeSnapshotted.has(address)) {
      const items = new CountedItems(new Cursor(this.tree), extent, ref);
      while (!shared && (await items.next())) shared = await this.leafIsShared(items.cursor);
    }
    return this.learned.sharedExtents.set(address, shared);
  }
}
