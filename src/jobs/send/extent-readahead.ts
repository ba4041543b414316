import type { BtrfsError } from '../../base/errors.js';
import { getI64 } from '../../base/bytes.js';
import { ItemType, LAST_OFFSET, ObjectId } from '../../format/constants.js';
import { FileExtentField } from '../../format/file-extent.js';
import { Key } from '../../format/key.js';
import { dataAddressAt } from '../../space/backrefs/file-items.js';
import { TreeBlock } from '../../tree/block.js';
import { SMALLEST_WINDOW } from '../../tree/readahead/fetcher.js';
import { readKeysAhead } from '../../tree/readahead/range-readahead.js';
import type { Tree } from '../../tree/tree.js';

/**
 * For a leaf that a send will come to, reads ahead the backrefs and checksums of the extents that are newer than the
 * generation `since`. On a device that answers at once, finding them twice would cost more than it saves.
 */
export function readAheadForExtents(leaf: TreeBlock | BtrfsError, since: number, extents: Tree, checksums: Tree): void {
  const { fetcher, nodeSize } = extents.store;
  if (!(leaf instanceof TreeBlock) || leaf.level > 0 || fetcher.window * nodeSize <= SMALLEST_WINDOW) return;
  const addresses: number[] = [];
  for (let slot = 0; slot < leaf.count; slot++) {
    const address = dataAddressAt(leaf, slot);
    if (address > 0 && getI64(leaf.view, leaf.dataAt(slot) + FileExtentField.GENERATION) > since)
      addresses.push(address);
  }
  if (addresses.length === 0) return;
  addresses.sort((first, second) => first - second);
  readKeysAhead(
    extents,
    addresses.map((address) => Key.of(address, ItemType.METADATA_ITEM, LAST_OFFSET)),
  );
  readKeysAhead(
    checksums,
    addresses.map((address) => Key.of(ObjectId.EXTENT_CSUM, ItemType.EXTENT_CSUM, address)),
  );
}
