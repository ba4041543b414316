import { copyOf, getU64, isZero } from '../../base/bytes.js';
import { BtrfsError, corrupt } from '../../base/errors.js';
import { decodeText, encodeText } from '../../base/text.js';
import { forEachExtent, type PlacedExtent } from '../../files/data/extents.js';
import { inlineDataAt } from '../../files/data/inline.js';
import { dirItemKey } from '../../files/directory/entries.js';
import { MAX_PATH_LENGTH } from '../../files/directory/symlinks.js';
import { inodeKey } from '../../files/inode/inode.js';
import { seekNamedEntry } from '../../files/inode/packed-items.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import { DIR_ENTRY_HEADER_SIZE, dirEntrySize, DirField, EntryType } from '../../format/dir-item.js';
import { ExtentKind } from '../../format/file-extent.js';
import { type InodeItem, Mode, readInodeItem } from '../../format/inode-item.js';
import { RefField, refHeaderSize } from '../../format/inode-ref.js';
import { copyRootItem } from '../../format/root-item.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import { Cursor } from '../../tree/cursor.js';
import { Tree } from '../../tree/tree.js';

export const TOP = ObjectId.FIRST_FREE;
const REMEMBERED_PATHS = 16_384;
const NOT_A_NAME = /^\.{0,2}$|[/\0]/;

/** One name of an inode. */
export interface Name {
  readonly parent: number;
  readonly text: string;
}

/** All that a snapshot holds of an inode, but for its contents. */
export interface InodeRecord {
  readonly id: number;
  readonly item: InodeItem;
  /** The type bits of its mode. */
  readonly type: number;
  /** Empty only for the top directory. */
  readonly names: Name[];
  xattrs: Map<string, Uint8Array> | undefined;
}

export function isDirectory(record: InodeRecord | undefined): boolean {
  return record?.type === Mode.DIRECTORY;
}

export function sameName(first: Name, second: Name): boolean {
  return first.parent === second.parent && first.text === second.text;
}

/** The names of `record` that `other` lacks. */
export function namesMissingFrom(other: InodeRecord, record: InodeRecord): Name[] {
  if (other.names.length === 1) return record.names.filter((name) => !sameName(name, other.names[0]));
  const present = new Set(other.names.map(({ parent, text }) => `${parent}/${text}`));
  return record.names.filter(({ parent, text }) => !present.has(`${parent}/${text}`));
}

/** Ends a walk up the directories, which a damaged volume could lead in a circle. */
export function requireDepth(depth: number): void {
  if (2 * depth > MAX_PATH_LENGTH) throw pathTooLong();
}

export function pathTooLong(): BtrfsError {
  return new BtrfsError('ENAMETOOLONG', `a path in the snapshot is longer than ${MAX_PATH_LENGTH} bytes`);
}

/** The paths of directories, each with a closing slash, but empty for the top. It forgets rather than grow. */
export class Prefixes {
  private readonly known = new Map<number, string>();

  get(directory: number): string | undefined {
    return directory === TOP ? '' : this.known.get(directory);
  }

  keep(directory: number, prefix: string): string {
    if (this.known.size >= REMEMBERED_PATHS) this.known.clear();
    this.known.set(directory, prefix);
    return prefix;
  }

  clear(): void {
    if (this.known.size > 0) this.known.clear();
  }
}

function readNames({ id, names }: InodeRecord, leaf: TreeBlock, slot: number): void {
  const type = leaf.type(slot);
  for (let at = leaf.dataAt(slot), end = at + leaf.dataSize(slot); at < end;) {
    const parent = type === ItemType.INODE_EXTREF ? getU64(leaf.view, at) : leaf.offset(slot);
    const nameAt = at + refHeaderSize(type);
    at = nameAt + leaf.view.getUint16(nameAt + RefField.NAME_LENGTH, true);
    const text = decodeText(leaf.bytes, nameAt, at);
    if (NOT_A_NAME.test(text)) throw corrupt(`inode ${id} has the invalid name '${text}'`);
    names.push({ parent, text });
  }
}

function readXattrs(record: InodeRecord, leaf: TreeBlock, slot: number): void {
  const { bytes, view } = leaf;
  for (let at = leaf.dataAt(slot), end = at + leaf.dataSize(slot); at < end; at += dirEntrySize(view, at)) {
    const nameAt = at + DIR_ENTRY_HEADER_SIZE;
    const valueAt = nameAt + view.getUint16(at + DirField.NAME_LENGTH, true);
    const value = copyOf(bytes, valueAt, at + dirEntrySize(view, at));
    (record.xattrs ??= new Map()).set(decodeText(bytes, nameAt, valueAt), value);
  }
}

/** Reads one subvolume by inode numbers, through one view after another. Its calls come one at a time. */
export class Snapshot {
  /** Its own copy, which follows the views. */
  readonly tree: Tree;
  /** What a stream calls it: a received subvolume goes by the UUID of the original. */
  readonly uuid: Uint8Array;
  private readonly cursor: Cursor;
  private readonly prefixes = new Prefixes();

  constructor({ id, item, store }: Tree) {
    this.tree = new Tree(id, copyRootItem(item), store);
    this.uuid = isZero(item.receivedUuid) ? item.uuid : item.receivedUuid;
    this.cursor = new Cursor(this.tree);
  }

  /** Moves to the tree of a newer view. Tells whether its blocks are others, as after a balance. */
  follow({ item: { top } }: Tree): boolean {
    const known = this.tree.item.top;
    if (top.address === known.address && top.generation === known.generation) return false;
    this.tree.setTop(top);
    this.tree.shape++;
    this.prefixes.clear();
    return true;
  }

  /** An inode that has a name. */
  *record(id: number): Task<InodeRecord | undefined> {
    const { cursor } = this;
    if (!(yield* cursor.seek(inodeKey(id)))) return undefined;
    const item = readInodeItem(cursor.leaf.view, cursor.dataAt);
    if (item.nlink === 0) return undefined;
    const record: InodeRecord = { id, item, type: item.mode & Mode.TYPE_MASK, names: [], xattrs: undefined };
    while ((cursor.step() || (yield* cursor.nextLeaf())) && cursor.objectId === id) {
      const { leaf, slot, type } = cursor;
      if (type > ItemType.XATTR_ITEM) break;
      if (type === ItemType.XATTR_ITEM) readXattrs(record, leaf, slot);
      else if (id !== TOP && (type === ItemType.INODE_REF || type === ItemType.INODE_EXTREF)) {
        readNames(record, leaf, slot);
      }
    }
    // Only the top directory has no name.
    if (record.names.length > 0 || (id === TOP && isDirectory(record))) return record;
    throw corrupt(`inode ${id} of subvolume ${this.tree.id} has no name`);
  }

  /** A directory that something names as its parent. */
  *directory(id: number): Task<InodeRecord> {
    const record = yield* this.record(id);
    if (record && isDirectory(record)) return record;
    throw corrupt(`inode ${id} of subvolume ${this.tree.id} holds names, but is not a directory`);
  }

  /** The inode that a name leads to. A nested subvolume is not part of a snapshot, and so is none. */
  *lookup({ parent, text }: Name): Task<{ id: number; isDirectory: boolean } | undefined> {
    const name = encodeText(text);
    const at = yield* seekNamedEntry(this.cursor, dirItemKey(parent, name), name);
    const { bytes, view } = this.cursor.leaf;
    if (at < 0 || bytes[at + DirField.LOCATION_TYPE] !== ItemType.INODE_ITEM) return undefined;
    return { id: getU64(view, at), isDirectory: bytes[at + DirField.TYPE] === EntryType.DIRECTORY };
  }

  /** The path of a name from the top, with no leading slash. */
  *pathOf({ parent, text }: Name, depth = 0): Task<string> {
    const known = this.prefixes.get(parent);
    if (known !== undefined) return known + text;
    requireDepth(depth);
    const path = yield* this.pathOf((yield* this.directory(parent)).names[0], depth + 1);
    return this.prefixes.keep(parent, `${path}/`) + text;
  }

  /** The first extent of a file that overlaps `[start, end)` and passes `test`. */
  *findExtent(
    id: number,
    start: number,
    end: number,
    test?: (placed: PlacedExtent) => boolean,
  ): Task<PlacedExtent | undefined> {
    let found: PlacedExtent | undefined;
    yield* forEachExtent(this.cursor, id, start, end, (placed) => {
      if (!test || test(placed)) found = placed;
      return !found;
    });
    return found;
  }

  /** The target of a symlink. */
  *target(id: number): Task<Uint8Array> {
    const placed = yield* this.findExtent(id, 0, 1);
    if (placed?.extent.kind !== ExtentKind.INLINE) throw corrupt(`the symbolic link with inode ${id} has no target`);
    const stored = this.inlineData();
    return stored.includes(0) ? stored.subarray(0, stored.indexOf(0)) : stored;
  }

  /** The file data of the inline extent that was just found. It may be the cache's memory. */
  inlineData(): Uint8Array {
    return inlineDataAt(this.cursor);
  }

  /** The item of the extent that was just found. It is the cache's memory. */
  get extentItem(): Uint8Array {
    return this.cursor.data;
  }
}
