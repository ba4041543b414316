import { ObjectId } from '../format/constants.js';
import { BACKUP_TREES, type Superblock } from '../format/superblock.js';
import type { BlockPointer } from '../format/tree-block.js';

/** The top blocks that a superblock's backups give for one of `BACKUP_TREES`: each once, and the newest first. */
export function backupTops({ backups, generation }: Superblock, treeId: number): BlockPointer[] {
  const tops = backups
    .map(({ roots }) => roots[BACKUP_TREES.indexOf(treeId)])
    .filter((top) => top.address > 0 && top.generation > 0 && top.generation <= generation)
    .sort((first, second) => second.generation - first.generation);
  return tops.filter((top, index) => top.generation !== tops[index - 1]?.generation);
}

/** The superblock, as it would be with each older top of its root tree or chunk tree. */
export function olderSuperblocks(superblock: Superblock, field: 'root' | 'chunkRoot'): Superblock[] {
  return backupTops(superblock, field === 'root' ? ObjectId.ROOT_TREE : ObjectId.CHUNK_TREE)
    .filter(({ generation }) => generation < superblock[field].generation)
    .map((top) => ({ ...superblock, [field]: top }));
}
