import { getI64 } from '../base/bytes.js';
import { ItemType } from '../format/constants.js';
import { ExtentKind, FileExtentField } from '../format/file-extent.js';
import type { TreeBlock } from '../tree/block.js';

/** The address of the data extent that an item of a leaf points to, or 0 if it points to none. */
export function dataAddressAt(leaf: TreeBlock, slot: number): number {
  if (leaf.type(slot) !== ItemType.EXTENT_DATA) return 0;
  const at = leaf.dataAt(slot);
  return leaf.bytes[at + FileExtentField.KIND] === ExtentKind.INLINE
    ? 0
    : getI64(leaf.view, at + FileExtentField.ADDRESS);
}
