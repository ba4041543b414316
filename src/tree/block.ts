import { getI64, set64, viewOf } from '../base/bytes.js';
import { Breach } from '../base/errors.js';
import type { Checksum } from '../codec/checksum/checksum.js';
import { compareStoredKey, Key, KEY_SIZE } from '../format/key.js';
import {
  type BlockPointer,
  Header,
  HEADER_SIZE,
  ITEM_ENTRY_SIZE,
  POINTER_ENTRY_SIZE,
  writeChecksumAroundZeros,
} from '../format/tree-block.js';

/** A leaf or a node, read and changed in its stored bytes. Only a dirty block may be changed. */
export class TreeBlock implements BlockPointer {
  readonly view: DataView;
  readonly address: number;
  readonly generation: number;
  readonly level: number;
  readonly entrySize: number;
  /** How many items or pointers it holds. */
  count: number;
  /** Made in the running transaction and not yet written. Once written, a block never changes again. */
  dirty = false;
  /** The store's count of changes when this was last changed. */
  changedAt = 0;
  /** On its way to the device, and so not to be dropped from the cache. */
  writing = false;
  /** Its items mean nothing to btrfs, whatever their types: they have no rules, and refer to no data. */
  isOpaque = false;
  /** The cache's notes: where it lists the block, when that came and was last used, and its draws since then. */
  cacheIndex = 0;
  arrival = 0;
  lastUse = 0;
  drawn = 0;
  /** Where the next search begins: where the last ended, unless the parent has a better idea. */
  private guess = 0;
  /** The child that the last descent went to. */
  private lastAimed = -1;

  constructor(readonly bytes: Uint8Array) {
    this.view = viewOf(bytes);
    this.address = getI64(this.view, Header.ADDRESS);
    this.generation = getI64(this.view, Header.GENERATION);
    this.level = bytes[Header.LEVEL];
    this.entrySize = this.level === 0 ? ITEM_ENTRY_SIZE : POINTER_ENTRY_SIZE;
    this.count = this.view.getUint32(Header.COUNT, true);
  }

  /** The id of the tree that made it. */
  get owner(): number {
    return getI64(this.view, Header.OWNER);
  }

  /** The bytes for entries and item data. */
  get capacity(): number {
    return this.bytes.length - HEADER_SIZE;
  }

  get freeBytes(): number {
    return this.dataEnd(this.count) - this.entryAt(this.count);
  }

  get usedBytes(): number {
    return this.capacity - this.freeBytes;
  }

  /** Where a slot's entry lies. It begins with the key. */
  entryAt(slot: number): number {
    return HEADER_SIZE + slot * this.entrySize;
  }

  key(slot: number): Key {
    return Key.read(this.view, this.entryAt(slot));
  }

  objectId(slot: number): number {
    return getI64(this.view, this.entryAt(slot));
  }

  type(slot: number): number {
    return this.bytes[this.entryAt(slot) + 8];
  }

  /** The offset field of a slot's key. */
  offset(slot: number): number {
    return getI64(this.view, this.entryAt(slot) + 9);
  }

  /** -1, 0 or 1 as a slot's key sorts before, with or after `key`. */
  compare(slot: number, key: Key): number {
    return compareStoredKey(this.view, this.entryAt(slot), key);
  }

  /** The slot of `key`; if it is absent, the complement (`~`) of the slot where it would go. */
  search(key: Key): number {
    const { view, entrySize } = this;
    let low = 0;
    let high = this.count;
    let middle = this.guess < high ? this.guess : high - 1;
    // Two steps out from the guess, and then by halves.
    for (let stride = 1; low < high; stride = stride === 1 ? 8 : 0) {
      const order = compareStoredKey(view, HEADER_SIZE + middle * entrySize, key);
      if (order === 0) return (this.guess = middle);
      if (order < 0) low = middle + 1;
      else high = middle;
      middle -= order * stride;
      if (middle < low || middle >= high) middle = (low + high) >>> 1;
    }
    this.guess = low;
    return ~low;
  }

  /**
   * Tells `child` where `key` would lie if its keys were evenly spread, as those of extents and inodes nearly are. In
   * a block that the processor has not cached, each probe that this saves is a trip to memory.
   */
  aim(slot: number, child: TreeBlock, key: Key): void {
    if (slot === this.lastAimed) return;
    this.lastAimed = slot;
    if (slot + 1 >= this.count) return;
    const { view } = this;
    const at = HEADER_SIZE + slot * POINTER_ENTRY_SIZE;
    const next = at + POINTER_ENTRY_SIZE;
    // The low halves will do: their differences wrap to the right value unless the child spans 4 GiB.
    const field = view.getInt32(at, true) === view.getInt32(next, true) ? 9 : 0;
    const first = view.getInt32(at + field, true);
    const span = (view.getInt32(next + field, true) - first) >>> 0;
    const way = ((field === 0 ? key.objectIdLow : key.offsetLow) - first) >>> 0;
    if (way < span) child.guess = ((way / span) * child.count) | 0;
  }

  /** In a node, the slot of the child that a search for `key` goes to. */
  slotFor(key: Key): number {
    const found = this.search(key);
    return found >= 0 ? found : Math.max(~found - 1, 0);
  }

  /** In a leaf, where an item's data starts. */
  dataAt(slot: number): number {
    return HEADER_SIZE + this.view.getInt32(HEADER_SIZE + slot * ITEM_ENTRY_SIZE + KEY_SIZE, true);
  }

  dataSize(slot: number): number {
    return this.view.getInt32(HEADER_SIZE + slot * ITEM_ENTRY_SIZE + KEY_SIZE + 4, true);
  }

  /** In a leaf, an item's data. It is the cache's memory: copy it before keeping it. */
  data(slot: number): Uint8Array {
    const at = this.dataAt(slot);
    return this.bytes.subarray(at, at + this.dataSize(slot));
  }

  /** The bytes that the entries and data of slots `[from, to)` take. */
  bytesOf(from: number, to: number): number {
    return (to - from) * this.entrySize + this.dataEnd(from) - this.dataEnd(to);
  }

  childAddress(slot: number): number {
    return getI64(this.view, HEADER_SIZE + slot * POINTER_ENTRY_SIZE + KEY_SIZE);
  }

  childGeneration(slot: number): number {
    return getI64(this.view, HEADER_SIZE + slot * POINTER_ENTRY_SIZE + KEY_SIZE + 8);
  }

  /** Every change asserts this. One of a block that has been written would never reach the device. */
  requireDirty(): void {
    if (!this.dirty) throw new Breach(`the tree block at ${this.address} is not dirty, and was about to be changed`);
  }

  setKey(slot: number, key: Key): void {
    this.requireDirty();
    key.write(this.view, this.entryAt(slot));
  }

  setChild(slot: number, child: BlockPointer): void {
    this.requireDirty();
    set64(this.view, this.entryAt(slot) + KEY_SIZE, child.address);
    set64(this.view, this.entryAt(slot) + KEY_SIZE + 8, child.generation);
  }

  insertChild(slot: number, key: Key, child: BlockPointer): void {
    this.openGap(slot, 1, 0);
    this.setKey(slot, key);
    this.setChild(slot, child);
  }

  /** Adds items whose data is zeros. */
  insertItems(slot: number, keys: readonly Key[], sizes: readonly number[]): void {
    let total = 0;
    for (let i = 0; i < sizes.length; i++) total += sizes[i];
    let end = this.dataEnd(slot);
    this.openGap(slot, keys.length, total);
    this.bytes.fill(0, end - total, end);
    for (let i = 0; i < keys.length; i++) {
      const at = this.entryAt(slot + i);
      end -= sizes[i];
      keys[i].write(this.view, at);
      this.view.setInt32(at + KEY_SIZE, end - HEADER_SIZE, true);
      this.view.setInt32(at + KEY_SIZE + 4, sizes[i], true);
    }
  }

  /** At `offset` within an item's data, inserts `change` zeros, or with a negative `change` removes bytes. */
  spliceItem(slot: number, offset: number, change: number): void {
    this.requireDirty();
    const lowest = this.dataEnd(this.count);
    const at = this.dataAt(slot) + offset;
    this.bytes.copyWithin(lowest - change, lowest, at);
    if (change > 0) this.bytes.fill(0, at - change, at);
    this.shiftData(slot, this.count, -change);
    this.view.setInt32(this.entryAt(slot) + KEY_SIZE + 4, this.dataSize(slot) + change, true);
  }

  /** Removes slots `[from, to)`. */
  removeEntries(from: number, to: number): void {
    this.requireDirty();
    const { count } = this;
    if (to < count) {
      if (this.level === 0) {
        const lowest = this.dataEnd(count);
        const freed = this.dataEnd(from) - this.dataEnd(to);
        this.bytes.copyWithin(lowest + freed, lowest, this.dataEnd(to));
        this.shiftData(to, count, freed);
      }
      this.bytes.copyWithin(this.entryAt(from), this.entryAt(to), this.entryAt(count));
    }
    this.setCount(count - (to - from));
  }

  /** Moves slots `[from, to)` into a block of the same level, where they start at `targetSlot`. */
  moveEntries(from: number, to: number, target: TreeBlock, targetSlot: number): void {
    const data = this.bytes.subarray(this.dataEnd(to), this.dataEnd(from));
    const targetEnd = target.dataEnd(targetSlot);
    target.openGap(targetSlot, to - from, data.length);
    target.bytes.set(this.bytes.subarray(this.entryAt(from), this.entryAt(to)), target.entryAt(targetSlot));
    if (this.level === 0) {
      target.bytes.set(data, targetEnd - data.length);
      target.shiftData(targetSlot, targetSlot + to - from, targetEnd - this.dataEnd(from));
    }
    this.removeEntries(from, to);
  }

  /** Zeros the unused middle, so that nothing deleted reaches the device, and fills in the checksum. */
  seal(checksum: Checksum): void {
    writeChecksumAroundZeros(this.bytes, checksum, this.entryAt(this.count), this.dataEnd(this.count));
  }

  /** Where a slot's data ends. Data is packed from the block's end, so that is where the previous slot's starts. */
  private dataEnd(slot: number): number {
    return slot === 0 || this.level > 0 ? this.bytes.length : this.dataAt(slot - 1);
  }

  private openGap(slot: number, entries: number, dataBytes: number): void {
    this.requireDirty();
    const { count } = this;
    if (slot < count) {
      if (dataBytes > 0) {
        const lowest = this.dataEnd(count);
        this.bytes.copyWithin(lowest - dataBytes, lowest, this.dataEnd(slot));
        this.shiftData(slot, count, -dataBytes);
      }
      this.bytes.copyWithin(this.entryAt(slot + entries), this.entryAt(slot), this.entryAt(count));
    }
    this.setCount(count + entries);
  }

  private shiftData(from: number, to: number, distance: number): void {
    const { view } = this;
    for (let at = this.entryAt(from) + KEY_SIZE, end = this.entryAt(to); at < end; at += ITEM_ENTRY_SIZE) {
      view.setInt32(at, view.getInt32(at, true) + distance, true);
    }
  }

  private setCount(count: number): void {
    this.count = count;
    this.view.setUint32(Header.COUNT, count, true);
  }
}
