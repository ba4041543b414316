import { contextOf } from '../api/context.js';
import { FileSystem } from '../api/file-system.js';
import type { Files } from '../api/files.js';
import { Transaction } from '../api/transaction.js';
import { BtrfsError } from '../base/errors.js';
import { ItemType } from '../format/constants.js';
import type { Backref } from '../format/extent-item.js';
import { DATA_LEVEL, type RefHead } from '../space/delayed-refs.js';
import { ready } from '../task/task.js';

/** A change to one owner's references to an extent, which the extent tree has yet to be told. @public */
export interface DelayedRef {
  /** The logical address of the data extent or the tree block. */
  address: number;
  /** The bytes that it takes. */
  length: number;
  /** The references that were added, less those that were dropped. It is never 0. */
  change: number;
  /** The backref that it changes. A shared one names a block as the owner, and the others a tree. */
  kind: 'tree-block' | 'shared-block' | 'data' | 'shared-data';
  /** Whether the extent has just been allocated, and has no item in the extent tree yet. */
  isNew: boolean;
  /** For a tree block its level, which is 0 for a leaf. */
  level?: number;
  /** For `tree-block` and `data`, the id of the owning tree. */
  root?: number;
  /** For `shared-block` and `shared-data`, the address of the owning block. */
  parent?: number;
  /** For `data`, the owning file. */
  inode?: number;
  /** For `data`, where the extent's first byte would lie in that file, which can be negative. */
  offset?: number;
}

function describe({ address, length, level, created }: RefHead, ref: Backref): DelayedRef {
  const { type, holder, inode, offset, count } = ref;
  const extent = { address, length, change: count, isNew: created };
  if (level === DATA_LEVEL) {
    if (type === ItemType.SHARED_DATA_REF) return { ...extent, kind: 'shared-data', parent: holder };
    return { ...extent, kind: 'data', root: holder, inode, offset };
  }
  if (type === ItemType.SHARED_BLOCK_REF) return { ...extent, kind: 'shared-block', level, parent: holder };
  return { ...extent, kind: 'tree-block', level, root: holder };
}

/**
 * The delayed refs that wait in a volume or a transaction, by address. It runs none of them, and writes no file data
 * back. A confined view is refused with `EPERM`, since they tell of the whole volume.
 * @public
 */
export async function delayedRefs(fs: Files): Promise<DelayedRef[]> {
  const { access } = contextOf(fs);
  if (!(fs instanceof FileSystem || fs instanceof Transaction)) {
    throw new BtrfsError(
      'EPERM',
      'delayed refs tell of the whole volume: give the volume or a transaction, not a view',
    );
  }
  return access.scheduler.run(
    access.read(({ space }) =>
      ready((space?.delayed.list() ?? []).flatMap((head) => head.refs.map((ref) => describe(head, ref)))),
    ),
  );
}
