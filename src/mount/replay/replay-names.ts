import { bytesEqual, copyOf, getI64, getU64, viewOf } from '../../base/bytes.js';
import { corrupt } from '../../base/errors.js';
import { decodeText } from '../../base/text.js';
import { addName } from '../../files/directory/create.js';
import { dirItemKey } from '../../files/directory/entries.js';
import { listEntries } from '../../files/directory/listing.js';
import { removeName } from '../../files/directory/remove.js';
import { chooseRefKey, listInodeRefs } from '../../files/inode/inode-refs.js';
import type { Inode, Subvolume } from '../../files/inode/inode.js';
import { seekNamedEntry } from '../../files/inode/packed-items.js';
import { findInode, loadInode, saveInode } from '../../files/inode/storage.js';
import type { FileChange } from '../../files/state.js';
import { ItemType, LAST_OFFSET, ObjectId } from '../../format/constants.js';
import { DIR_ENTRY_HEADER_SIZE, DirField, FIRST_DIR_INDEX } from '../../format/dir-item.js';
import { Mode } from '../../format/inode-item.js';
import { extrefKey, type InodeRef, readInodeRefs } from '../../format/inode-ref.js';
import { Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import { Cursor, scan } from '../../tree/cursor.js';
import type { Tree } from '../../tree/tree.js';
import type { LogItem } from './log-reader.js';

/** A directory entry. One that leads to a subvolume has no inode. */
interface Link {
  readonly name: Uint8Array;
  readonly inode: number | undefined;
}

function decodeLink(entry: Uint8Array): Link {
  const view = viewOf(entry);
  const name = copyOf(entry, DIR_ENTRY_HEADER_SIZE, DIR_ENTRY_HEADER_SIZE + view.getUint16(DirField.NAME_LENGTH, true));
  return { name, inode: entry[8] === ItemType.INODE_ITEM ? getU64(view, 0) : undefined };
}

function* linkAtIndex(tree: Tree, directory: number, index: number): Task<Link | undefined> {
  const cursor = new Cursor(tree);
  return (yield* cursor.seek(Key.of(directory, ItemType.DIR_INDEX, index))) ? decodeLink(cursor.data) : undefined;
}

function sameName(first: InodeRef, second: InodeRef): boolean {
  return first.parent === second.parent && bytesEqual(first.name, second.name);
}

/** Brings the names in one subvolume to what its log says. Link counts are left for the end, when all are known. */
export class NameReplay {
  /** The inodes whose link counts must be counted again. */
  readonly touched = new Set<number>();

  constructor(
    private readonly change: FileChange,
    private readonly subvolume: Subvolume,
    private readonly log: Tree,
  ) {}

  /** Within the index ranges that the log vouches for, an entry that it lacks has been removed. */
  *removeUnlogged(directory: number): Task<void> {
    const ranges: [number, number][] = [];
    const key = (offset: number): Key => Key.of(directory, ItemType.DIR_LOG_INDEX, offset);
    yield* scan(this.log, key(0), key(LAST_OFFSET), (leaf, slot) => {
      const last = getI64(leaf.view, leaf.dataAt(slot));
      if (leaf.offset(slot) >= 0) ranges.push([leaf.offset(slot), last < 0 ? Infinity : last]);
    });
    for (const [first, last] of ranges) {
      yield* this.forEachLink(directory, first, last, (link, index) => this.removeIfUnlogged(directory, link, index));
    }
  }

  /** Removes every entry of a directory that has itself been removed. */
  empty(directory: number): Task<void> {
    return this.forEachLink(directory, 0, Infinity, (link) => this.unlink(directory, link));
  }

  *applyDirIndex({ key, data }: LogItem): Task<void> {
    const { name, inode } = decodeLink(data);
    if (inode !== undefined) yield* this.link(inode, { parent: key.objectId, index: key.offset, name });
  }

  /** A logged ref item is the whole truth about the names under its key. */
  *applyRefs({ key, data }: LogItem): Task<void> {
    const inode = key.objectId;
    if (inode === ObjectId.FIRST_FREE) return;
    const logged = readInodeRefs(data, viewOf(data), 0, data.length, key);
    const stored = yield* listInodeRefs(this.subvolume.tree, inode);
    let allLogged: InodeRef[] | undefined;
    for (const ref of stored) {
      const underKey =
        key.type === ItemType.INODE_REF
          ? ref.parent === key.offset
          : extrefKey(inode, ref.parent, ref.name).compare(key) === 0;
      if (!underKey || logged.some((other) => sameName(other, ref))) continue;
      // The name may be in an item of the other type, in the subvolume or in the log.
      allLogged ??= yield* listInodeRefs(this.log, inode);
      if (allLogged.some((other) => sameName(other, ref)) || !(yield* this.isStoredUnder(key, ref))) continue;
      yield* this.unlink(ref.parent, { name: ref.name, inode });
    }
    for (const ref of logged) yield* this.link(inode, ref);
  }

  private *removeIfUnlogged(directory: number, link: Link, index: number): Task<void> {
    const logged = yield* linkAtIndex(this.log, directory, index);
    if (!logged || !bytesEqual(logged.name, link.name)) yield* this.unlink(directory, link);
  }

  private *isStoredUnder(key: Key, ref: InodeRef): Task<boolean> {
    const cursor = new Cursor(this.subvolume.tree);
    if (!(yield* cursor.seek(key))) return false;
    const { leaf, dataAt, dataSize } = cursor;
    return readInodeRefs(leaf.bytes, leaf.view, dataAt, dataAt + dataSize, key).some((other) => sameName(other, ref));
  }

  /** Makes a name exist, in place of whatever has its text or its index. */
  private *link(id: number, { parent, index, name }: InodeRef): Task<void> {
    const { subvolume, change } = this;
    const { tree } = subvolume;
    const inode = id > ObjectId.FIRST_FREE ? yield* findInode(subvolume, id) : undefined;
    const holder = parent >= ObjectId.FIRST_FREE ? yield* findInode(subvolume, parent) : undefined;
    if (!inode || holder?.type !== Mode.DIRECTORY) return;
    if (index < FIRST_DIR_INDEX || !Number.isSafeInteger(index) || id === parent)
      throw corrupt('the fsync log holds an invalid name');
    const atIndex = yield* linkAtIndex(tree, parent, index);
    if (atIndex?.inode === id && bytesEqual(atIndex.name, name)) return;
    if (atIndex) yield* this.unlink(parent, atIndex);
    const cursor = new Cursor(tree);
    const at = yield* seekNamedEntry(cursor, dirItemKey(parent, name), name);
    if (at >= 0) yield* this.unlink(parent, decodeLink(cursor.leaf.bytes.subarray(at)));
    // A directory has one name, so a new one replaces the old.
    for (const old of inode.type === Mode.DIRECTORY ? yield* listInodeRefs(tree, id) : []) {
      yield* this.unlink(old.parent, { name: old.name, inode: id });
    }
    const directory = yield* loadInode({ subvolume, id: parent });
    yield* addName(change, { directory, name, index }, inode, yield* chooseRefKey(tree, id, parent, name));
    yield* saveInode(change, directory);
    this.touched.add(id);
  }

  private *unlink(parent: number, { name, inode }: Link): Task<void> {
    const { subvolume, change } = this;
    if (inode === undefined) throw corrupt(`the fsync log removes the subvolume '${decodeText(name)}'`);
    const directory: Inode = yield* loadInode({ subvolume, id: parent });
    yield* removeName(directory, name, yield* loadInode({ subvolume, id: inode }));
    yield* saveInode(change, directory);
    this.touched.add(inode);
    yield* change.enforceBudgets();
  }

  private *forEachLink(
    directory: number,
    first: number,
    last: number,
    visit: (link: Link, index: number) => Task<void>,
  ): Task<void> {
    const { tree } = this.subvolume;
    for (let from = first; from <= Number.MAX_SAFE_INTEGER;) {
      const [next] = yield* listEntries(tree, directory, from, 1);
      const link = next && next.index <= last ? yield* linkAtIndex(tree, directory, next.index) : undefined;
      if (!link) return;
      if (link.inode !== undefined) yield* visit(link, next.index);
      from = next.index + 1;
    }
  }
}
