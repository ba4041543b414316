import { getI64 } from '../base/bytes.js';
import { corrupt } from '../base/errors.js';
import { ItemType, LAST_OFFSET } from '../format/constants.js';
import {
  type Backref,
  ExtentField,
  ExtentFlag,
  inlineRefSize,
  inlineRefsStart,
  isExtentItem,
  readInlineRef,
  readRefCount,
} from '../format/extent-item.js';
import { Key } from '../format/key.js';
import type { Task } from '../task/task.js';
import { Cursor } from '../tree/cursor.js';
import type { Tree } from '../tree/tree.js';
import type { DelayedRefs } from './delayed-refs.js';

/** Goes to the extent item, of either type, of the extent that starts at `address`. Tells whether there is one. */
export function seekExtentItem(cursor: Cursor, address: number): Task<boolean> {
  return cursor.seekLastOf(Key.of(address, ItemType.METADATA_ITEM, LAST_OFFSET), isExtentItem);
}

/** What COW and subvolume deletion must know of a tree block. */
export interface BlockSharing {
  readonly refs: number;
  /** Whether the references that it holds name the block itself, and not its owner. */
  readonly fullBackref: boolean;
}

/** How a tree block that is in use is referenced, delayed refs included. */
export function* blockSharing(extentTree: Tree, delayed: DelayedRefs | undefined, address: number): Task<BlockSharing> {
  const head = delayed?.find(address);
  let refs = head?.change ?? 0;
  let fullBackref = head?.fullBackref ?? false;
  const cursor = new Cursor(extentTree);
  if (!head?.created && (yield* seekExtentItem(cursor, address))) {
    const { view } = cursor.leaf;
    refs += readRefCount(view, cursor.dataAt);
    fullBackref ||= (view.getUint32(cursor.dataAt + ExtentField.FLAGS, true) & ExtentFlag.FULL_BACKREF) !== 0;
  }
  if (refs < 1) throw corrupt(`the tree block at ${address} is in use but has no references`);
  return { refs, fullBackref };
}

/** The one holder of a data extent and the extent's generation, if it has just one. Delayed refs are not counted. */
export function* soleHolder(
  extentTree: Tree,
  address: number,
): Task<{ ref: Backref; generation: number } | 'shared' | 'absent'> {
  const cursor = new Cursor(extentTree);
  if (!(yield* seekExtentItem(cursor, address))) return 'absent';
  const { dataAt, dataSize } = cursor;
  const { view, bytes } = cursor.leaf;
  const at = inlineRefsStart(view, dataAt, cursor.type);
  if (at === dataAt + dataSize || at + inlineRefSize(bytes[at]) !== dataAt + dataSize) return 'shared';
  const ref = readInlineRef(view, at);
  if (ref.count !== readRefCount(view, dataAt)) return 'shared';
  return { ref, generation: getI64(view, dataAt + ExtentField.GENERATION) };
}
