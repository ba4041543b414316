import { RangeSet } from '../../base/range-set.js';
import { holdsData, storedRange } from '../../files/data/extents.js';
import { ChunkType } from '../../format/chunk.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import { type FileExtent, readFileExtent } from '../../format/file-extent.js';
import { InodeField, InodeFlag } from '../../format/inode-item.js';
import { decodeRootItem, newRootItem, type RootItem } from '../../format/root-item.js';
import type { BlockPointer } from '../../format/tree-block.js';
import type { Task } from '../../task/task.js';
import { Tree } from '../../tree/tree.js';
import type { CheckContext } from './context.js';
import { walkItems } from './walker.js';

/** A replay takes an extent as it is if the last commit has it, and otherwise out of the free space for data. */
function canBeReplayed({ store, usedByData, usedByTrees }: CheckContext, { address, diskBytes }: FileExtent): boolean {
  const end = address + diskBytes;
  const chunk = store.volume.chunks.find(address);
  if (!chunk || end > chunk.end || !(chunk.type & ChunkType.DATA) || usedByTrees.overlaps(address, end)) return false;
  return !usedByData.overlaps(address, end) || usedByData.gaps(address, end).length === 0;
}

function* checkSubvolumeLog(context: CheckContext, subvolume: number, log: Tree): Task<void> {
  const { findings, superblock, incomplete } = context;
  /** The data that needs checksums, less what the log has them for. They sort after every inode. */
  const unsummed = new RangeSet();
  let summedInode: number | undefined;
  yield* walkItems(context, log, (leaf, slot) => {
    const [id, type, at] = [leaf.objectId(slot), leaf.type(slot), leaf.dataAt(slot)];
    if (type === ItemType.INODE_ITEM) {
      summedInode = leaf.view.getUint32(at + InodeField.FLAGS, true) & InodeFlag.NODATASUM ? undefined : id;
    } else if (type === ItemType.EXTENT_CSUM) {
      const sectors = leaf.dataSize(slot) / superblock.checksum.size;
      unsummed.remove(leaf.offset(slot), leaf.offset(slot) + sectors * superblock.sectorSize);
    } else if (type === ItemType.EXTENT_DATA) {
      const extent = readFileExtent(leaf.view, at);
      const { address, diskBytes } = extent;
      if (address === 0) return;
      if (!incomplete.has(ObjectId.EXTENT_TREE) && !canBeReplayed(context, extent)) {
        findings.reportInode(
          'extent',
          subvolume,
          id,
          `has a logged extent at ${address}, in space that it cannot have`,
        );
      }
      context.usedByLog.add(address, address + diskBytes);
      if (!holdsData(extent) || id !== summedInode) return;
      const { start, end } = storedRange(extent);
      // Linux need not log the checksums that the last commit has.
      for (const gap of context.checksummed.gaps(start, end)) unsummed.add(gap.start, gap.end);
    }
  });
  if (incomplete.has(ObjectId.TREE_LOG) || incomplete.has(ObjectId.CSUM_TREE)) return;
  for (const { start, end } of unsummed.ranges()) {
    const fault = `the fsync log of tree ${subvolume} lacks checksums for the ${end - start} bytes at ${start}`;
    findings.report('checksum', { tree: subvolume, address: start }, fault);
  }
}

/** Checks that the fsync log can be replayed, and notes the data that it uses. The checksum tree has been read. */
export function* checkLog(context: CheckContext, top: BlockPointer): Task<void> {
  const logTree = (item: RootItem): Tree => new Tree(ObjectId.TREE_LOG, item, context.store);
  const logs = new Map<number, RootItem>();
  yield* walkItems(context, logTree(newRootItem(ObjectId.TREE_LOG, top, 0)), (leaf, slot) => {
    if (leaf.type(slot) === ItemType.ROOT_ITEM) logs.set(leaf.offset(slot), decodeRootItem(leaf.data(slot)));
  });
  for (const [tree, item] of logs) {
    if (item.top.generation === top.generation) yield* checkSubvolumeLog(context, tree, logTree(item));
    else context.findings.report('root', { tree }, `the fsync log of tree ${tree} is of another transaction`);
  }
}
