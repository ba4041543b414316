// A name is stated three times: by a DIR_ITEM, a DIR_INDEX and an inode ref. The link count and type of the inode
// restate it once more.

import { getI64 } from '../../base/bytes.js';
import { decodeText } from '../../base/text.js';
import { ItemType, LAST_OFFSET, ObjectId } from '../../format/constants.js';
import { DIR_ENTRY_HEADER_SIZE, dirEntrySize, DirField, entryTypeOf } from '../../format/dir-item.js';
import { InodeField } from '../../format/inode-item.js';
import { RefField, refHeaderSize } from '../../format/inode-ref.js';
import { FIRST_KEY, Key, LAST_KEY } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import { scan } from '../../tree/cursor.js';
import type { Tree } from '../../tree/tree.js';
import { FactHash, Reconciler } from './reconciler.js';
import type { CheckContext } from './context.js';

/** The pairs that must agree. A DIR_INDEX adds to each, and its counterpart subtracts. */
const Pair = { DIR_ITEM: 0, INODE_REF: 1, LINKS: 2 } as const;
const TYPE_NAMES = ['', 'file', 'directory', 'character device', 'block device', 'FIFO', 'socket', 'symlink'];

interface NameFact {
  readonly pair: number;
  readonly directory: number;
  readonly target: number;
  /** For an inode ref the index, and otherwise the entry's type. */
  readonly detail: number;
  readonly name: string;
}

/** Sums the hashes of what items say of names. In a sound subvolume the sum is 0. */
export class NameSum {
  low = 0;
  high = 0;
  private readonly hash = new FactHash();

  /** With a reconciler, each fact goes there too. */
  constructor(private readonly reconciler?: Reconciler<NameFact>) {}

  visit(leaf: TreeBlock, slot: number): void {
    const { view, bytes } = leaf;
    const type = leaf.type(slot);
    const id = leaf.objectId(slot);
    let at = leaf.dataAt(slot);
    const end = at + leaf.dataSize(slot);
    if (type === ItemType.DIR_ITEM || type === ItemType.DIR_INDEX) {
      for (; at < end; at += dirEntrySize(view, at)) {
        const nameAt = at + DIR_ENTRY_HEADER_SIZE;
        const nameEnd = nameAt + view.getUint16(at + DirField.NAME_LENGTH, true);
        const target = getI64(view, at + DirField.LOCATION);
        const toInode = bytes[at + DirField.LOCATION_TYPE] === ItemType.INODE_ITEM;
        const entryType = bytes[at + DirField.TYPE];
        const isIndex = type === ItemType.DIR_INDEX;
        this.add(Pair.DIR_ITEM, id, target, toInode ? entryType : -entryType, leaf, nameAt, nameEnd, isIndex ? 1 : -1);
        if (!isIndex || !toInode) continue;
        this.add(Pair.INODE_REF, id, target, leaf.offset(slot), leaf, nameAt, nameEnd, 1);
        this.add(Pair.LINKS, 0, target, entryType, leaf, 0, 0, 1);
      }
    } else if (id === ObjectId.FIRST_FREE) {
      // No entry of its own tree leads to the top directory.
    } else if (type === ItemType.INODE_ITEM) {
      const entryType = entryTypeOf(view.getUint32(at + InodeField.MODE, true));
      this.add(Pair.LINKS, 0, id, entryType, leaf, 0, 0, -view.getUint32(at + InodeField.NLINK, true));
    } else if (type === ItemType.INODE_REF || type === ItemType.INODE_EXTREF) {
      while (at < end) {
        const nameAt = at + refHeaderSize(type);
        const parent = type === ItemType.INODE_REF ? leaf.offset(slot) : getI64(view, at);
        at = nameAt + view.getUint16(nameAt + RefField.NAME_LENGTH, true);
        this.add(Pair.INODE_REF, parent, id, getI64(view, nameAt + RefField.INDEX), leaf, nameAt, at, -1);
      }
    }
  }

  private add(
    pair: number,
    directory: number,
    target: number,
    detail: number,
    leaf: TreeBlock,
    nameAt: number,
    nameEnd: number,
    count: number,
  ): void {
    const { hash, reconciler } = this;
    const group = hash.start(target).high;
    hash
      .add(directory)
      .add(4 * detail + pair)
      .addBytes(leaf.view, nameAt, nameEnd);
    this.low = (this.low + Math.imul(hash.low, count)) | 0;
    this.high = (this.high + Math.imul(hash.high, count)) | 0;
    if (!reconciler?.count(hash, group, count)) return;
    reconciler.keep(hash, { pair, directory, target, detail, name: decodeText(leaf.bytes, nameAt, nameEnd) }, count);
  }
}

/**
 * The sum of the index entries of deleted directories. They state nothing: Linux puts off removing an index entry, and
 * once the directory is an orphan leaves that to the orphan's cleanup.
 */
export function* sumStaleIndexes(tree: Tree, unlinked: readonly number[]): Task<NameSum> {
  const sum = new NameSum();
  for (const id of unlinked) {
    const [first, last] = [0, LAST_OFFSET].map((index) => Key.of(id, ItemType.DIR_INDEX, index));
    yield* scan(tree, first, last, (leaf, slot) => sum.visit(leaf, slot));
  }
  return sum;
}

/** Reads a subvolume whose names disagree twice more, and reports which do. */
export function* explainNames(context: CheckContext, tree: Tree, unlinked: ReadonlySet<number>): Task<void> {
  const reconciler = new Reconciler<NameFact>();
  const sum = new NameSum(reconciler);
  const visit = (leaf: TreeBlock, slot: number): void => {
    if (leaf.type(slot) !== ItemType.DIR_INDEX || !unlinked.has(leaf.objectId(slot))) sum.visit(leaf, slot);
  };
  yield* scan(tree, FIRST_KEY, LAST_KEY, visit);
  yield* context.pace();
  reconciler.findSuspects();
  yield* scan(tree, FIRST_KEY, LAST_KEY, visit);
  for (const { fact, count } of reconciler.mismatches()) {
    const { pair, directory, target, detail, name } = fact;
    if (pair === Pair.LINKS) {
      const fault = `has ${Math.abs(count)} ${count > 0 ? 'more' : 'fewer'} name(s) than links, as a ${TYPE_NAMES[detail]}`;
      context.findings.reportInode('link-count', tree.id, target, fault);
      continue;
    }
    const counterpart = pair === Pair.DIR_ITEM ? 'directory item' : 'inode ref';
    const [present, absent] = count > 0 ? ['index entry', counterpart] : [counterpart, 'index entry'];
    const fault = `has no ${absent} to match the ${present} of ${JSON.stringify(name)}, which leads to ${target}`;
    context.findings.reportInode('directory', tree.id, directory, fault);
  }
}
