import { ItemType, ObjectId } from '../../format/constants.js';
import { DIR_ENTRY_HEADER_SIZE, dirEntrySize, DirField, findDirEntry } from '../../format/dir-item.js';
import { Incompat } from '../../format/features.js';
import { COMPRESSORS, FileExtentField } from '../../format/file-extent.js';
import { Mode } from '../../format/inode-item.js';
import { extrefKey, readInodeRefs } from '../../format/inode-ref.js';
import type { Key } from '../../format/key.js';
import { ready, type Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import { InodeTally } from './inode-tally.js';
import { NameSum } from './names.js';
import type { CheckContext } from './context.js';
import type { TreeFold } from './walker.js';

const COMPRESSOR_FEATURES = [0, 0, Incompat.COMPRESS_LZO, Incompat.COMPRESS_ZSTD];

/** What remains to be judged of a subtree of files. The inodes that lie wholly within it have been. */
export class FileSummary {
  /** The inodes at its edges, which may have more items next door. They can be one. */
  head?: InodeTally;
  tail?: InodeTally;
  /** Its `NameSum`. */
  low = 0;
  high = 0;
  damaged = false;
  /** The inodes without links, and those that orphan items name. */
  unlinked: number[] = [];
  orphans: number[] = [];
  /** Directories whose parent has no lower number. Every loop of directories has one. */
  moved: number[] = [];
}

/** Checks the items of subvolumes, leaf by leaf. */
export class FileFold implements TreeFold<FileSummary> {
  constructor(private readonly context: CheckContext) {}

  leaf(leaf: TreeBlock, tree: number): Task<FileSummary> {
    const summary = new FileSummary();
    const names = new NameSum();
    let inode: InodeTally | undefined;
    for (let slot = 0; slot < leaf.count; slot++) {
      const id = leaf.objectId(slot);
      if (id === ObjectId.ORPHAN) summary.orphans.push(leaf.offset(slot));
      // Old versions of Linux kept a cache of free inode numbers under other negative ids.
      if (id < 0 && id > ObjectId.LAST_FREE) continue;
      if (id !== inode?.id) this.push(summary, (inode = new InodeTally(id)), tree);
      names.visit(leaf, slot);
      const fault = this.visit(summary, inode, tree, leaf, slot);
      if (fault !== undefined) this.context.findings.reportInode('inode', tree, id, fault);
    }
    summary.low = names.low;
    summary.high = names.high;
    return ready(summary);
  }

  node(children: FileSummary[], tree: number): FileSummary {
    const summary = new FileSummary();
    for (const child of children) {
      if (child.head) this.push(summary, child.head, tree);
      if (child.tail && child.tail !== child.head) this.push(summary, child.tail, tree);
      summary.low = (summary.low + child.low) | 0;
      summary.high = (summary.high + child.high) | 0;
      summary.damaged ||= child.damaged;
      for (const list of ['unlinked', 'orphans', 'moved'] as const)
        for (const id of child[list]) summary[list].push(id);
    }
    return summary;
  }

  damaged(first: Key, limit: Key | undefined): FileSummary {
    const [head, tail] = [first, limit ?? first].map(({ objectId }) =>
      Object.assign(new InodeTally(objectId), { damaged: true }),
    );
    return Object.assign(new FileSummary(), { head, tail: head.id === tail.id ? head : tail, damaged: true });
  }

  private push(summary: FileSummary, next: InodeTally, tree: number): void {
    const { head, tail } = summary;
    const continues = tail?.id === next.id;
    summary.tail = continues ? tail.joined(next) : next;
    if (!head || (continues && head === tail)) summary.head = summary.tail;
    else if (!continues && tail !== head) tail?.reportFaults(this.context, tree);
  }

  /** Adds an item to its inode's tally. Gives what is wrong with it in itself, or nothing. */
  private visit(
    summary: FileSummary,
    inode: InodeTally,
    tree: number,
    leaf: TreeBlock,
    slot: number,
  ): string | undefined {
    const { superblock } = this.context;
    const { view, bytes } = leaf;
    const at = leaf.dataAt(slot);
    const end = at + leaf.dataSize(slot);
    switch (leaf.type(slot)) {
      case ItemType.INODE_ITEM:
        if (leaf.offset(slot) !== 0) return undefined;
        inode.addItem(view, at);
        if (inode.nlink === 0) summary.unlinked.push(inode.id);
        return inode.id === ObjectId.ROOT_TREE_DIR ? 'has a number that only the root tree may use' : undefined;
      case ItemType.INODE_REF: {
        const mayBeDirectory = inode.mode === 0 || (inode.mode & Mode.TYPE_MASK) === Mode.DIRECTORY;
        if (mayBeDirectory && leaf.offset(slot) >= inode.id) summary.moved.push(inode.id);
        return undefined;
      }
      case ItemType.INODE_EXTREF: {
        if (!(superblock.incompat & Incompat.EXTENDED_IREF))
          return 'has extended refs, which the volume does not allow';
        const refs = readInodeRefs(bytes, view, at, end, leaf.key(slot));
        const misplaced = refs.some(({ parent, name }) => leaf.compare(slot, extrefKey(inode.id, parent, name)) !== 0);
        return misplaced ? 'has an extended ref under the wrong hash' : undefined;
      }
      case ItemType.DIR_INDEX:
        return void inode.addName(view.getUint16(at + DirField.NAME_LENGTH, true));
      case ItemType.DIR_ITEM:
      case ItemType.XATTR_ITEM:
        return hasNameTwice(leaf, at, end) ? 'has two entries or xattrs of one name' : undefined;
      case ItemType.EXTENT_DATA: {
        inode.addExtent(this.context, tree, leaf, slot);
        const compression = bytes[at + FileExtentField.COMPRESSION];
        const undeclared = COMPRESSOR_FEATURES[compression] & ~superblock.incompat;
        return undeclared ? `uses ${COMPRESSORS[compression]}, which the superblock does not declare` : undefined;
      }
      default:
        return undefined;
    }
  }
}

function hasNameTwice({ bytes, view }: TreeBlock, start: number, end: number): boolean {
  for (let at = start + dirEntrySize(view, start); at < end; at += dirEntrySize(view, at)) {
    const nameAt = at + DIR_ENTRY_HEADER_SIZE;
    const name = bytes.subarray(nameAt, nameAt + view.getUint16(at + DirField.NAME_LENGTH, true));
    if (findDirEntry(bytes, view, start, at, name) >= 0) return true;
  }
  return false;
}
