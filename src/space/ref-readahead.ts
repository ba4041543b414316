import { ItemType, LAST_OFFSET } from '../format/constants.js';
import { Key } from '../format/key.js';
import { type RangeReadahead, readKeysAhead } from '../tree/readahead/range-readahead.js';
import type { Tree } from '../tree/tree.js';
import { checksumKey } from './checksum-tree.js';
import { DATA_LEVEL, type RefHead } from './delayed-refs.js';
import type { SpaceTrees } from './space-trees.js';

/** Reads the leaves with the extent items of `addresses`, which are in order. */
export function readExtentItemsAhead(extentTree: Tree, addresses: readonly number[]): RangeReadahead {
  const keys = addresses.map((address) => Key.of(address, ItemType.METADATA_ITEM, LAST_OFFSET));
  return readKeysAhead(extentTree, keys);
}

/** About this many extent items fill a leaf of 16 KiB. */
const HEADS_PER_LEAF = 128;

/** Fetches the extent items and checksums that a round of delayed refs is coming to, once it has had to read one. */
export class RefReadahead {
  private reads: number;
  private covered = 0;
  private refillAt = 0;

  constructor(
    private readonly trees: SpaceTrees,
    /** In address order. */
    private readonly heads: readonly RefHead[],
  ) {
    this.reads = trees.extent.store.reads;
  }

  /** The round has come to the head at `index`. */
  reach(index: number): void {
    const { extent, checksum } = this.trees;
    const { reads, fetcher } = extent.store;
    if (reads === this.reads || index < this.refillAt) return;
    this.reads = reads;
    if (!fetcher.worthwhile) return;
    const from = Math.max(index, this.covered);
    const batch = this.heads.slice(from, from + fetcher.window * HEADS_PER_LEAF);
    // Few extents may lie far apart, each in a leaf of its own, so the leaves are counted and not the extents.
    const stored = withinSpread(batch, fetcher.window * 2);
    this.covered = from + stored.length;
    this.refillAt = from + stored.length / 2;
    const old = stored.filter(({ created }) => !created);
    readExtentItemsAhead(
      extent,
      old.map(({ address }) => address),
    );
    const losing = old.filter(({ level, change }) => level === DATA_LEVEL && change < 0);
    readKeysAhead(
      checksum,
      losing.map(({ address, length }) => checksumKey(address + length - 1)),
    );
  }
}

/** Extents this far apart seldom share a leaf. */
const LEAF_SPAN = 512 * 1024;

/** The first heads, as many as lie in about `leaves` leaves. */
function withinSpread(heads: RefHead[], leaves: number): RefHead[] {
  let spanEnd = 0;
  const end = heads.findIndex(({ address }) => {
    if (address < spanEnd) return false;
    spanEnd = address + LEAF_SPAN;
    return leaves-- === 0;
  });
  return end < 0 ? heads : heads.slice(0, end);
}
