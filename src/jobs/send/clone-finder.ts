// An extent's backrefs say under which inode numbers and offsets any tree holds it. A snapshot keeps both, so each
// source is simply looked at in those places, with no walk from leaves up to roots.

import { alignDown } from '../../base/size.js';
import type { PlacedExtent } from '../../files/data/extents.js';
import { ItemType } from '../../format/constants.js';
import { ExtentKind, readFileExtent } from '../../format/file-extent.js';
import { Mode } from '../../format/inode-item.js';
import type { InodeRecord, Snapshot } from '../../procedures/comparison/snapshot.js';
import type { BackrefWalker } from '../../space/backrefs/walker.js';
import { dataAddressAt } from '../../space/data-address.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';

/** These keep an extent with very many references from taking time by their square. */
const MAX_BACKREFS = 1024;
const MAX_PLACES = 256;
const REMEMBERED_EXTENTS = 1024;

/** A file that may hold an extent, and the offset at which the extent's first byte would lie in it. */
interface Place {
  readonly inode: number;
  readonly offset: number;
}

/** Bytes that the receiver already has. */
export interface Clone {
  readonly snapshot: Snapshot;
  readonly file: InodeRecord;
  readonly offset: number;
  /** Where they belong in the file being sent. */
  readonly start: number;
  readonly length: number;
}

/** Finds where the receiver has the data of an extent already: in a source, or earlier in the stream. */
export class CloneFinder {
  private walker?: BackrefWalker;
  private readonly places = new Map<number, Place[]>();

  constructor(
    private readonly sent: Snapshot,
    /** The snapshots that the receiver has. */
    private readonly sources: readonly Snapshot[],
  ) {}

  /** Call it at the start of each view. Until then it finds nothing. */
  resume(walker: BackrefWalker): void {
    this.walker = walker;
    this.places.clear();
  }

  /** The first part of `[start, end)`, within one extent of `file`, that can be cloned. */
  *find(file: InodeRecord, placed: PlacedExtent, start: number, end: number): Task<Clone | undefined> {
    const { walker } = this;
    if (!walker) return undefined;
    const { address } = placed.extent;
    const origin = placed.start - placed.extent.offset;
    let best: Clone | undefined;
    for (const { inode, offset } of this.places.get(address) ?? (yield* this.locate(walker, address))) {
      const shift = offset - origin;
      const matches = ({ start, extent }: PlacedExtent): boolean =>
        extent.address === address && extent.kind === ExtentKind.REGULAR && start - extent.offset === offset;
      const isSent = inode < file.id || (inode === file.id && shift < 0);
      for (const snapshot of isSent ? [this.sent, ...this.sources] : this.sources) {
        const stop = snapshot === this.sent && inode === file.id ? Math.min(end + shift, start) : end + shift;
        const held =
          stop > 0 ? yield* snapshot.findExtent(inode, Math.max(start + shift, 0), stop, matches) : undefined;
        const source = held && (yield* snapshot.record(inode));
        if (source?.type !== Mode.FILE || !held) continue;
        const from = Math.max(held.start, start + shift);
        let to = Math.min(held.end, stop, source.item.size);
        // Only the last sector of one file can become the last of another.
        if (to !== source.item.size || to - shift !== file.item.size) {
          to = alignDown(to, snapshot.tree.store.volume.superblock.sectorSize);
        }
        if (to <= from) continue;
        const clone = { snapshot, file: source, offset: from, start: from - shift, length: to - from };
        if (clone.start === start) return clone;
        if (!best || clone.start < best.start) best = clone;
      }
    }
    return best;
  }

  private *locate(walker: BackrefWalker, address: number): Task<Place[]> {
    const found: Place[] = [];
    for (const ref of (yield* walker.extents.at(address, MAX_BACKREFS))?.refs ?? []) {
      if (ref.type === ItemType.EXTENT_DATA_REF) found.push(ref);
      else if (ref.type === ItemType.SHARED_DATA_REF)
        searchLeaf(yield* holdingLeaf(walker, ref.holder), address, found);
    }
    if (found.length === 1) return found;
    const order = (first: Place, second: Place): number => first.inode - second.inode || first.offset - second.offset;
    const places = found
      .sort(order)
      .filter((place, index) => index === 0 || order(found[index - 1], place) !== 0)
      .slice(0, MAX_PLACES);
    if (this.places.size >= REMEMBERED_EXTENTS) this.places.clear();
    this.places.set(address, places);
    return places;
  }
}

/** The leaf that a shared backref names. */
export function* holdingLeaf(walker: BackrefWalker, address: number): Task<TreeBlock | undefined> {
  const record = yield* walker.extents.at(address, 1);
  return record?.level === 0 ? yield* walker.block(record) : undefined;
}

function searchLeaf(leaf: TreeBlock | undefined, address: number, found: Place[]): void {
  for (let slot = 0; leaf && slot < leaf.count; slot++) {
    if (dataAddressAt(leaf, slot) !== address) continue;
    const { offset } = readFileExtent(leaf.view, leaf.dataAt(slot));
    found.push({ inode: leaf.objectId(slot), offset: leaf.offset(slot) - offset });
  }
}
