import { bytesEqual, getI64, viewOf } from '../../base/bytes.js';
import { AbortError, BtrfsError } from '../../base/errors.js';
import { decodeText } from '../../base/text.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import { DIR_ENTRY_HEADER_SIZE } from '../../format/dir-item.js';
import { refHeaderSize } from '../../format/inode-ref.js';
import { Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';
import type { Tree } from '../../tree/tree.js';
import { FileFold, type FileSummary } from './file-summary.js';
import { explainNames, sumStaleIndexes } from './names.js';
import type { Roots, SubvolumeLink } from './roots.js';
import type { CheckContext } from './context.js';
import { Walker } from './walker.js';

/** Explaining reads a subvolume twice more, and a thousand snapshots may share one fault. */
const MOST_EXPLAINED = 16;

/** Checks every tree that holds files. What several of them share is read once. */
export function* checkSubvolumes(context: CheckContext, roots: Roots): Task<void> {
  const { findings } = context;
  const walker = new Walker(context, new FileFold(context));
  let explained = 0;
  for (const tree of roots.fileTrees) {
    const summary = yield* walker.walk(tree);
    if (tree.item.refs === 0 || tree.id === ObjectId.TREE_RELOC) continue;
    for (const edge of new Set([summary.head, summary.tail])) edge?.reportFaults(context, tree.id);
    if (summary.damaged) continue;
    const report = (fault: string): void => findings.report('directory', { tree: tree.id }, `tree ${tree.id} ${fault}`);
    if (summary.head?.id !== ObjectId.FIRST_FREE || summary.head.nlink === 0) report('has no top directory');
    checkOrphans(context, tree, summary);
    try {
      if (!(yield* hasTopRef(tree))) report("has a top directory that lacks its ref '..' of index 0");
      const stale = yield* sumStaleIndexes(tree, summary.unlinked);
      if (summary.low === stale.low && summary.high === stale.high) yield* checkLoops(context, tree, summary.moved);
      else if (explained++ < MOST_EXPLAINED) yield* explainNames(context, tree, new Set(summary.unlinked));
      else report('has directory entries, inode refs or link counts that disagree');
      for (const link of roots.linksFrom(tree.id)) yield* checkLink(context, tree, link);
    } catch (error) {
      if (!(error instanceof BtrfsError) || error instanceof AbortError) throw error;
      findings.report('block', { tree: tree.id }, `in tree ${tree.id}, ${error.reason}`);
    }
  }
}

function* hasTopRef(tree: Tree): Task<boolean> {
  const cursor = new Cursor(tree);
  if (!(yield* cursor.seek(Key.of(ObjectId.FIRST_FREE, ItemType.INODE_REF, ObjectId.FIRST_FREE)))) return false;
  const { data } = cursor;
  return getI64(viewOf(data), 0) === 0 && decodeText(data, refHeaderSize(ItemType.INODE_REF)) === '..';
}

/** An orphan item may outlive its inode, but not the other way round. */
function checkOrphans({ findings }: CheckContext, tree: Tree, summary: FileSummary): void {
  const orphans = new Set(summary.orphans);
  for (const id of summary.unlinked) {
    if (!orphans.has(id)) findings.reportInode('link-count', tree.id, id, 'has no links and no orphan item');
  }
}

/** Every name has its entry, so a directory that the top does not lead to must be in or under a loop. */
function* checkLoops(context: CheckContext, tree: Tree, starts: readonly number[]): Task<void> {
  const cursor = new Cursor(tree);
  const walkOf = new Map<number, number>();
  for (const start of starts) {
    let id = start;
    while (id !== ObjectId.FIRST_FREE && !walkOf.has(id)) {
      walkOf.set(id, start);
      const named =
        (yield* cursor.seekAtLeast(Key.of(id, ItemType.INODE_REF, 0))) && cursor.isOn(id, ItemType.INODE_REF);
      if (!named) break;
      id = cursor.offset;
      if (walkOf.get(id) === start) context.findings.reportInode('directory', tree.id, id, 'lies inside itself');
    }
  }
}

function* checkLink({ findings }: CheckContext, tree: Tree, { child, ref }: SubvolumeLink): Task<void> {
  const cursor = new Cursor(tree);
  const matches =
    (yield* cursor.seek(Key.of(ref.directory, ItemType.DIR_INDEX, ref.index))) &&
    getI64(cursor.leaf.view, cursor.dataAt) === child &&
    cursor.data[8] === ItemType.ROOT_ITEM &&
    bytesEqual(cursor.data.subarray(DIR_ENTRY_HEADER_SIZE), ref.name);
  if (matches) return;
  const fault = `subvolume ${child} has no entry in directory ${ref.directory} of tree ${tree.id}, where its root ref says`;
  findings.report('root', { tree: child }, fault);
}
