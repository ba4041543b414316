import { getI64 } from '../../base/bytes.js';
import { type Chunk, ChunkType, STRIPE_LENGTH } from '../../format/chunk.js';
import { isShareableTree, ItemType } from '../../format/constants.js';
import {
  type Backref,
  backrefKey,
  compareInlineRefs,
  EXTENT_ITEM_SIZE,
  ExtentField,
  ExtentFlag,
  inlineRefSize,
  inlineRefsStart,
  isExtentItem,
  readInlineRef,
  readKeyedRef,
} from '../../format/extent-item.js';
import { Incompat } from '../../format/features.js';
import { KEY_SIZE } from '../../format/key.js';
import type { TreeBlock } from '../../tree/block.js';
import { describeHolder, type ExtentShape } from './references.js';
import type { CheckContext } from './context.js';

/** A data ref whose hash is taken has a later key offset, but not by more than this. */
const MOST_COLLISIONS = 1 << 16;

/** Checks the items of the extent tree in order, and notes what they say is allocated and referenced. */
export class ExtentItems {
  /** The allocated bytes of each chunk. */
  readonly used = new Map<Chunk, number>();
  private readonly extent: ExtentShape = { address: -1, size: 0, generation: 0 };
  private end = 0;
  private refs = 0;
  private backrefs = 0;

  constructor(private readonly context: CheckContext) {}

  visit(leaf: TreeBlock, slot: number): void {
    const type = leaf.type(slot);
    if (isExtentItem(type)) this.visitExtent(leaf, slot, type);
    else if (type >= ItemType.TREE_BLOCK_REF && inlineRefSize(type) > 0) this.visitKeyedRef(leaf, slot, type);
  }

  /** Ends the current extent. */
  finish(): void {
    if (this.refs === this.backrefs || this.context.incomplete.size > 0) return;
    this.report(`has a reference count of ${this.refs}, but its backrefs add up to ${this.backrefs}`);
  }

  private visitExtent(leaf: TreeBlock, slot: number, type: number): void {
    this.finish();
    const { context, extent } = this;
    const { superblock } = context;
    const { view, bytes } = leaf;
    const at = leaf.dataAt(slot);
    const flags = view.getUint32(at + ExtentField.FLAGS, true);
    const generation = getI64(view, at + ExtentField.GENERATION);
    const isData = (flags & ExtentFlag.DATA) !== 0;
    const skinny = type === ItemType.METADATA_ITEM;
    const length = skinny ? superblock.nodeSize : leaf.offset(slot);
    extent.address = leaf.objectId(slot);
    extent.size = isData || skinny ? leaf.offset(slot) : bytes[at + EXTENT_ITEM_SIZE + KEY_SIZE];
    extent.generation = isData ? 0 : generation;
    this.refs = getI64(view, at + ExtentField.REFS);
    this.backrefs = 0;

    if (generation < 0 || generation > superblock.generation + 1) this.report('is newer than the superblock');
    if (skinny && !(superblock.incompat & Incompat.SKINNY_METADATA)) this.report('is skinny, unlike the volume');
    if (!isData) {
      if (length !== superblock.nodeSize) this.report(`is a tree block of ${length} bytes`);
      if (this.refs > 1) context.sharedBlocks.set(extent.address, this.refs);
      if (flags & ExtentFlag.FULL_BACKREF) context.fullBackrefs.add(extent.address);
    } else if (!context.options.data) context.advance(length);
    this.place(extent.address, extent.address + length, isData);

    let previous: Backref | undefined;
    const end = at + leaf.dataSize(slot);
    for (let refAt = inlineRefsStart(view, at, type); refAt < end; refAt += inlineRefSize(bytes[refAt])) {
      const ref = readInlineRef(view, refAt);
      if (previous && compareInlineRefs(previous, ref) > 0) this.report('has its inline backrefs out of order');
      if (ref.type !== ItemType.EXTENT_OWNER_REF) this.record(ref);
      previous = ref;
    }
  }

  private visitKeyedRef(leaf: TreeBlock, slot: number, type: number): void {
    const address = leaf.objectId(slot);
    if (address !== this.extent.address) {
      if (this.context.incomplete.size > 0) return;
      return this.context.findings.report('extent', { address }, `the extent at ${address} has a backref but no item`);
    }
    const ref = readKeyedRef(leaf.view, leaf.dataAt(slot), type, leaf.offset(slot));
    if (type === ItemType.EXTENT_DATA_REF) {
      const [stored, hashed] = [leaf.key(slot), backrefKey(address, ref)];
      if (stored.offsetHigh !== hashed.offsetHigh || (stored.offsetLow - hashed.offsetLow) >>> 0 > MOST_COLLISIONS) {
        this.report(`keeps the backref from ${describeHolder(ref)} under the wrong hash`);
      }
    }
    this.record(ref);
  }

  private record(ref: Backref): void {
    if (ref.count === 0) this.report(`has an empty backref from ${describeHolder(ref)}`);
    // The chunk and root trees are walked before the flags are known.
    const isOwn = ref.type === ItemType.TREE_BLOCK_REF && !isShareableTree(ref.holder);
    if (isOwn && this.context.fullBackrefs.has(this.extent.address)) {
      this.report('has full backrefs, but cannot be shared');
    }
    this.backrefs += ref.count;
    this.context.recount.recorded(this.extent, ref);
  }

  private place(start: number, end: number, isData: boolean): void {
    const { context } = this;
    if (start < this.end) this.report('overlaps the one before');
    this.end = end;
    const chunk = context.store.volume.chunks.find(start);
    if (!chunk || end > chunk.end) return this.report('does not lie within a block group');
    if (isData ? !(chunk.type & ChunkType.DATA) : chunk.type === ChunkType.DATA) {
      this.report('lies in a block group of the wrong type');
    }
    if (!isData && ((start - chunk.start) % STRIPE_LENGTH) + (end - start) > STRIPE_LENGTH) {
      this.report('is a tree block that crosses a 64 KiB boundary');
    }
    (isData ? context.usedByData : context.usedByTrees).add(start, end);
    this.used.set(chunk, (this.used.get(chunk) ?? 0) + end - start);
  }

  private report(fault: string): void {
    const { address } = this.extent;
    this.context.findings.report('extent', { address }, `the extent at ${address} ${fault}`);
  }
}
