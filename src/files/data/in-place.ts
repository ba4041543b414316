import { ItemType, ObjectId } from '../../format/constants.js';
import { dataRef, sameHolder } from '../../format/extent-item.js';
import { ExtentKind } from '../../format/file-extent.js';
import { InodeFlag } from '../../format/inode-item.js';
import { soleHolder } from '../../space/extent-lookup.js';
import type { Task } from '../../task/task.js';
import type { Turn } from '../../transaction/access.js';
import { Forest } from '../../transaction/forest.js';
import type { Inode, InodeState } from '../inode/inode.js';
import type { InPlaceRange } from '../memory/pending-file.js';
import { collectExtents, isHole, type PlacedExtent } from './extents.js';

/** Whether a file can have extents that are written in place. */
export function mayWriteInPlace(inode: Inode): boolean {
  return inode.has(InodeFlag.PREALLOC | InodeFlag.NODATACOW);
}

/** The parts of `[start, end)` that need no new space: preallocated or nodatacow extents that nothing else shares. */
export function* findInPlace(writer: Turn<InodeState>, inode: Inode, start: number, end: number): Task<InPlaceRange[]> {
  const ranges: InPlaceRange[] = [];
  const { NODATACOW, NODATASUM } = InodeFlag;
  // Overwriting live data cannot be rolled back. Filling a preallocated extent can: the old state reads zeros there.
  const overwrites = inode.has(NODATACOW) && inode.has(NODATASUM) && !writer.inUserTransaction;
  for (const placed of yield* collectExtents(inode, start, end)) {
    const { extent } = placed;
    const eligible = extent.kind === ExtentKind.PREALLOC || (extent.kind === ExtentKind.REGULAR && overwrites);
    if (!eligible || isHole(extent) || extent.compression !== 0 || !(yield* isExclusive(writer, inode, placed)))
      continue;
    ranges.push({ start: placed.start, end: placed.end, address: extent.address + extent.offset });
  }
  return ranges;
}

/** Whether only this place in this file refers to the extent, both now and in the commit that a crash would go back to. */
function* isExclusive(writer: Turn<InodeState>, inode: Inode, { start, extent }: PlacedExtent): Task<boolean> {
  const { space, forest } = writer;
  const { id, tree } = inode.subvolume;
  const own = dataRef(id, inode.id, start - extent.offset, 1);
  const head = space.delayed.find(extent.address);
  if (head?.refs.some((ref) => !sameHolder(ref, own))) return false;
  if (head?.created) return writer.generation > tree.item.lastSnapshot;
  const committed = yield* new Forest(forest.store, forest.store.volume.superblock).tree(ObjectId.EXTENT_TREE);
  for (const extentTree of [space.trees.extent, committed]) {
    const holder = yield* soleHolder(extentTree, extent.address);
    if (holder === 'absent' && extentTree === committed) continue;
    if (typeof holder === 'string' || holder.ref.type !== ItemType.EXTENT_DATA_REF) return false;
    if (!sameHolder(holder.ref, own) || holder.generation <= tree.item.lastSnapshot) return false;
  }
  return true;
}
