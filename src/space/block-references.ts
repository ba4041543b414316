import { getU64 } from '../base/bytes.js';
import { ItemType } from '../format/constants.js';
import { dataRef, sharedRef, treeRef } from '../format/extent-item.js';
import { ExtentKind, FileExtentField } from '../format/file-extent.js';
import type { TreeBlock } from '../tree/block.js';
import { DATA_LEVEL, type DelayedRefs } from './delayed-refs.js';

/**
 * Queues a change of `count` to each reference that `block` holds: to its children, or to its files' data. The
 * references name the block itself if `shared`, and otherwise the tree.
 */
export function changeHeldRefs(
  delayed: DelayedRefs,
  block: TreeBlock,
  treeId: number,
  shared: boolean,
  count: 1 | -1,
): void {
  const { view, bytes } = block;
  if (block.level === 0 && block.isOpaque) return;
  for (let slot = 0; slot < block.count; slot++) {
    if (block.level > 0) {
      const ref = shared ? sharedRef(false, block.address, count) : treeRef(treeId, count);
      delayed.queue(block.childAddress(slot), bytes.length, block.level - 1, ref, treeId);
      continue;
    }
    if (block.type(slot) !== ItemType.EXTENT_DATA) continue;
    const at = block.dataAt(slot);
    if (bytes[at + FileExtentField.KIND] === ExtentKind.INLINE) continue;
    const address = getU64(view, at + FileExtentField.ADDRESS);
    if (address === 0) continue;
    const ref = shared
      ? sharedRef(true, block.address, count)
      : dataRef(
          treeId,
          block.objectId(slot),
          fileOffset(block, slot) - getU64(view, at + FileExtentField.OFFSET),
          count,
        );
    delayed.queue(address, getU64(view, at + FileExtentField.DISK_BYTES), DATA_LEVEL, ref, treeId);
  }
}

/** Read exactly: a backref with a rounded offset would match nothing. */
function fileOffset(leaf: TreeBlock, slot: number): number {
  return getU64(leaf.view, leaf.entryAt(slot) + 9);
}
