import { getU64 } from '../../base/bytes.js';
import { corrupt } from '../../base/errors.js';
import { type Range, RangeList } from '../../base/range-list.js';
import { fileExtentKey, type PlacedExtent } from '../../files/data/extents.js';
import { FILE_EXTENT_SIZE, type FileExtent, readFileExtent } from '../../format/file-extent.js';
import type { Key } from '../../format/key.js';
import { dataAddressAt } from '../../space/data-address.js';
import type { TreeBlock } from '../../tree/block.js';

/** A data extent that has been written, and that no tree knows yet. */
export type NewExtent = Pick<FileExtent, 'address' | 'diskBytes' | 'ramBytes' | 'compression'>;

/** A range of an old extent, and where it starts in a new one. Both count decompressed bytes. */
interface Move extends Range {
  readonly to: NewExtent;
  readonly offset: number;
}

/** An item of a leaf that is being rewritten: its old bytes, or a file extent that has moved. */
export interface LeafItem {
  readonly key: Key;
  readonly size: number;
  readonly data?: Uint8Array;
  readonly moved?: PlacedExtent;
}

/** Where the data of old extents lies now. It covers every part of them that a file refers to. */
export class Moves {
  /** The new extents that no reference has been queued for yet, by address. */
  readonly unrecorded = new Set<number>();
  private readonly byExtent = new Map<number, RangeList<Move>>();

  /** With a `generation`, moved items get it, and those that have become neighbours are joined. */
  constructor(private readonly generation?: number) {}

  add(address: number, { start, end }: Range, to: NewExtent, offset: number): void {
    let moves = this.byExtent.get(address);
    if (!moves) this.byExtent.set(address, (moves = new RangeList()));
    moves.insert({ start, end, to, offset });
    if (to.address !== address) this.unrecorded.add(to.address);
  }

  /** Notes that a range of a plain extent stays where it is, though others move. */
  keep({ address, length }: { address: number; length: number }, range: Range): void {
    this.add(address, range, { address, diskBytes: length, ramBytes: length, compression: 0 }, range.start);
  }

  /** How many items one that refers to this range of an old extent will gain. */
  cutsIn(address: number, { start, end }: Range): number {
    return (this.byExtent.get(address)?.overlapping(start, end).length ?? 1) - 1;
  }

  /**
   * The items of a leaf as they must be now, or nothing if none has moved. `before` is the item that precedes the leaf
   * in every tree, and that may take over its first one.
   */
  itemsOf(leaf: TreeBlock, before?: LeafItem): LeafItem[] | undefined {
    const items: LeafItem[] = [];
    let changed = false;
    for (let slot = 0; slot < leaf.count; slot++) {
      const moves = this.byExtent.get(dataAddressAt(leaf, slot));
      if (!moves) {
        items.push({ key: leaf.key(slot), size: leaf.dataSize(slot), data: leaf.data(slot) });
        continue;
      }
      changed = true;
      const inode = leaf.objectId(slot);
      const old = readFileExtent(leaf.view, leaf.dataAt(slot));
      const shift = getU64(leaf.view, leaf.entryAt(slot) + 9) - old.offset;
      const generation = this.generation ?? old.generation;
      for (let at = old.offset, stop = at + old.length; at < stop;) {
        const move = moves.at(at);
        if (!move) throw corrupt(`a part of the extent at ${old.address} was left behind`);
        const end = Math.min(move.end, stop);
        const extent = {
          generation,
          kind: old.kind,
          ...move.to,
          offset: move.offset + (at - move.start),
          length: end - at,
        };
        const moved = { start: at + shift, end: end + shift, extent };
        if (!this.join(items.at(-1) ?? before, inode, moved)) {
          items.push({ key: fileExtentKey(inode, moved.start), size: FILE_EXTENT_SIZE, moved });
        }
        at = end;
      }
    }
    return changed ? items : undefined;
  }

  private join(last: LeafItem | undefined, inode: number, { start, end, extent }: PlacedExtent): boolean {
    const left = last?.moved;
    if (this.generation === undefined || !left || left.end !== start || last.key.objectId !== inode) return false;
    if (left.extent.address !== extent.address || left.extent.offset + left.extent.length !== extent.offset)
      return false;
    left.end = end;
    left.extent.length += extent.length;
    return true;
  }
}
