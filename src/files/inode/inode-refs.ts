import { getU64 } from '../../base/bytes.js';
import { BtrfsError, corrupt } from '../../base/errors.js';
import { decodeText } from '../../base/text.js';
import { ItemType, LAST_OFFSET, ObjectId } from '../../format/constants.js';
import { Incompat } from '../../format/features.js';
import {
  extrefKey,
  findInodeRef,
  type InodeRef,
  readInodeRefs,
  refHeaderSize,
  writeInodeRef,
} from '../../format/inode-ref.js';
import { Key } from '../../format/key.js';
import { decodeRootRef, type RootRef } from '../../format/root-item.js';
import { maxItemSize } from '../../format/tree-block.js';
import type { Task } from '../../task/task.js';
import type { Forest } from '../../transaction/forest.js';
import { Cursor, scan } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import type { Tree } from '../../tree/tree.js';
import type { InodeId } from '../memory/open-files.js';
import { appendEntry, removeEntry } from './packed-items.js';

/** The item that a new name of an inode goes to: the ordinary one while it has room, then an extended one. */
export function* chooseRefKey(tree: Tree, inode: number, parent: number, name: Uint8Array): Task<Key> {
  const cursor = new Cursor(tree);
  const keys = [Key.of(inode, ItemType.INODE_REF, parent)];
  if (tree.store.volume.superblock.incompat & Incompat.EXTENDED_IREF) keys.push(extrefKey(inode, parent, name));
  for (const key of keys) {
    const taken = (yield* cursor.seek(key)) ? cursor.dataSize : 0;
    if (taken + refHeaderSize(key.type) + name.length <= maxItemSize(tree.store.nodeSize)) return key;
  }
  throw new BtrfsError('EMLINK', 'the file has as many names in this directory as the volume can record');
}

/** Records a name under the key that `chooseRefKey` gave. */
export function* addInodeRef(tree: Tree, key: Key, ref: InodeRef): Task<void> {
  const editor = new Editor(tree);
  const at = yield* appendEntry(editor, key, refHeaderSize(key.type) + ref.name.length);
  writeInodeRef(editor.dirtyLeaf.bytes, editor.leaf.view, at, key.type, ref);
}

/** Goes to the item that records a name, and gives the record's place in the leaf. */
export function* seekInodeRef(cursor: Cursor, inode: number, parent: number, name: Uint8Array): Task<number> {
  for (const extended of [false, true]) {
    const key = extended ? extrefKey(inode, parent, name) : Key.of(inode, ItemType.INODE_REF, parent);
    if (!(yield* cursor.seek(key))) continue;
    const { leaf, dataAt } = cursor;
    const at = findInodeRef(leaf.bytes, leaf.view, dataAt, dataAt + cursor.dataSize, key.type, parent, name);
    if (at >= 0) return at;
  }
  throw corrupt(`inode ${inode} has no record of its name '${decodeText(name)}' in directory ${parent}`);
}

/** Removes the record of a name, and gives its directory index. */
export function* removeInodeRef(tree: Tree, inode: number, parent: number, name: Uint8Array): Task<number> {
  const editor = new Editor(tree);
  const at = yield* seekInodeRef(editor, inode, parent, name);
  const nameAt = at + refHeaderSize(editor.type);
  const index = getU64(editor.leaf.view, nameAt - 10);
  yield* removeEntry(editor, at, nameAt + name.length - at);
  return index;
}

/** Every name of an inode. */
export function* listInodeRefs(tree: Tree, inode: number): Task<InodeRef[]> {
  const refs: InodeRef[] = [];
  const last = Key.of(inode, ItemType.INODE_EXTREF, LAST_OFFSET);
  yield* scan(tree, Key.of(inode, ItemType.INODE_REF, 0), last, (leaf, slot) => {
    const at = leaf.dataAt(slot);
    refs.push(...readInodeRefs(leaf.bytes, leaf.view, at, at + leaf.dataSize(slot), leaf.key(slot)));
  });
  return refs;
}

/** The path of a directory from its subvolume's top: `''` for that, otherwise with a leading slash. */
export function* directoryPath(tree: Tree, directory: number): Task<string> {
  let path = '';
  for (const seen = new Set<number>(); directory !== tree.item.directoryId;) {
    const [ref] = yield* listInodeRefs(tree, directory);
    if (!ref || seen.has(directory)) throw corrupt(`directory ${directory} does not lead to its subvolume's top`);
    seen.add(directory);
    path = `/${decodeText(ref.name)}${path}`;
    directory = ref.parent;
  }
  return path;
}

/** The name of a subvolume, and the subvolume and directory that hold it. */
export function* findSubvolumeLink(forest: Forest, id: number): Task<(RootRef & { parent: number }) | undefined> {
  const cursor = new Cursor(forest.root);
  const found = yield* cursor.seekAtLeast(Key.of(id, ItemType.ROOT_BACKREF, 0));
  if (!found || !cursor.isOn(id, ItemType.ROOT_BACKREF)) return undefined;
  return { ...decodeRootRef(cursor.data), parent: cursor.offset };
}

/** Every name of an inode, with the directory that holds it. The top of a subvolume has that of the subvolume. */
export function* namesOf(forest: Forest, { root, inode }: InodeId): Task<{ parent: InodeId; name: string }[]> {
  if (inode === ObjectId.FIRST_FREE) {
    const link = yield* findSubvolumeLink(forest, root);
    return link ? [{ parent: { root: link.parent, inode: link.directory }, name: decodeText(link.name) }] : [];
  }
  const refs = yield* listInodeRefs(yield* forest.tree(root), inode);
  return refs.map(({ parent, name }) => ({ parent: { root, inode: parent }, name: decodeText(name) }));
}

/** Calls `visit` for a directory and each above it, with the path from there, until it returns false. */
export function* climb(
  forest: Forest,
  directory: InodeId,
  visit: (ancestor: InodeId, prefix: string) => boolean,
): Task<void> {
  for (let [seen, prefix] = [new Set<string>(), '']; visit(directory, prefix);) {
    const [link] = yield* namesOf(forest, directory);
    seen.add(`${directory.root}/${directory.inode}`);
    if (!link || seen.has(`${link.parent.root}/${link.parent.inode}`)) return;
    [directory, prefix] = [link.parent, `${link.name}/${prefix}`];
  }
}

/** Whether a directory is `ancestor` or lies below it. */
export function* liesWithin(forest: Forest, directory: InodeId, ancestor: InodeId): Task<boolean> {
  let found = false;
  yield* climb(forest, directory, ({ root, inode }) => !(found = root === ancestor.root && inode === ancestor.inode));
  return found;
}
