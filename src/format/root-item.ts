import { copyOf, getI64, getU64, set64, viewOf } from '../base/bytes.js';
import type { Timestamp } from '../base/environment.js';
import { UUID_SIZE } from '../base/uuid.js';
import { isShareableTree, ObjectId } from './constants.js';
import { Mode, newInodeItem, NO_TIME, readTimestamp, writeInodeItem, writeTimestamp } from './inode-item.js';
import { FIRST_KEY, Key } from './key.js';
import type { BlockPointer } from './tree-block.js';

export const ROOT_ITEM_SIZE = 439;
/** Root items from before Linux 3.6 end where the UUIDs would begin. */
export const OLD_ROOT_ITEM_SIZE = 239;
export const ROOT_REF_HEADER_SIZE = 18;
export const NO_UUID: Uint8Array = new Uint8Array(UUID_SIZE);

const READ_ONLY = 1;
/** Set in the embedded inode's flags to say that the root's own flags have been initialised. */
const FLAGS_VALID = 1 << 31;

/** What the root tree records of another tree. @public */
export interface RootItem {
  /** The tree's top block. */
  top: BlockPointer;
  /** The inode number of the top directory. */
  directoryId: number;
  /** The bytes of the tree's blocks. */
  bytesUsed: number;
  /** A block newer than this generation is not shared through a snapshot. */
  lastSnapshot: number;
  /** Whether the subvolume refuses changes. */
  readOnly: boolean;
  /** 0 once the subvolume is deleted. */
  refs: number;
  /** How far the dropping of a deleted tree has come: the next key, in a node of `dropLevel`. */
  dropProgress: Key;
  /** See `dropProgress`. */
  dropLevel: number;
  /** The subvolume's own UUID. */
  uuid: Uint8Array;
  /** The UUID of the subvolume that this is a snapshot of, or zeros. */
  parentUuid: Uint8Array;
  /** The UUID of the subvolume that this was received from, or zeros. */
  receivedUuid: Uint8Array;
  /** The transaction of the last change. */
  ctransid: number;
  /** The transaction that made the subvolume. */
  otransid: number;
  /** The sender's `ctransid`. */
  stransid: number;
  /** The transaction that received it. */
  rtransid: number;
  /** When it was last changed. */
  ctime: Timestamp;
  /** When it was made. */
  otime: Timestamp;
  /** When it was sent. */
  stime: Timestamp;
  /** When it was received. */
  rtime: Timestamp;
}

/** The root item of a new tree. */
export function newRootItem(id: number, top: BlockPointer, bytesUsed: number): RootItem {
  const blank = decodeRootItem(new Uint8Array(ROOT_ITEM_SIZE));
  return Object.assign(blank, { top, bytesUsed, refs: 1, directoryId: isShareableTree(id) ? ObjectId.FIRST_FREE : 0 });
}

/** A spread would make an object of another layout, and every tree search would have to tell the two apart. */
export function copyRootItem(item: RootItem): RootItem {
  return Object.assign(newRootItem(0, item.top, 0), item);
}

/** Decodes a root item of either size. @public */
export function decodeRootItem(stored: Uint8Array): RootItem {
  const bytes = new Uint8Array(ROOT_ITEM_SIZE);
  bytes.set(stored.subarray(0, ROOT_ITEM_SIZE));
  const view = viewOf(bytes);
  const generation = getU64(view, 160);
  // A Linux that did not know the later fields has written the item since, so they are stale.
  if (getI64(view, 239) !== generation) bytes.fill(0, OLD_ROOT_ITEM_SIZE);
  return {
    top: { address: getU64(view, 176), generation, level: bytes[238] },
    directoryId: getU64(view, 168),
    bytesUsed: getI64(view, 192),
    lastSnapshot: getU64(view, 200),
    readOnly: (bytes[208] & READ_ONLY) !== 0 && (view.getInt32(64, true) & FLAGS_VALID) !== 0,
    refs: view.getUint32(216, true),
    dropProgress: bytes[237] === 0 ? FIRST_KEY : Key.read(view, 220),
    dropLevel: bytes[237],
    uuid: copyOf(bytes, 247, 263),
    parentUuid: copyOf(bytes, 263, 279),
    receivedUuid: copyOf(bytes, 279, 295),
    ctransid: getI64(view, 295),
    otransid: getI64(view, 303),
    stransid: getI64(view, 311),
    rtransid: getI64(view, 319),
    ctime: readTimestamp(view, 327),
    otime: readTimestamp(view, 339),
    stime: readTimestamp(view, 351),
    rtime: readTimestamp(view, 363),
  };
}

export function encodeRootItem(item: RootItem, nodeSize: number): Uint8Array {
  const bytes = new Uint8Array(ROOT_ITEM_SIZE);
  const view = viewOf(bytes);
  const placeholder = newInodeItem(Mode.DIRECTORY | 0o755, 1, NO_TIME);
  writeInodeItem(view, 0, Object.assign(placeholder, { transid: 0, size: 3, nbytes: nodeSize, flags: FLAGS_VALID }));
  set64(view, 160, item.top.generation);
  set64(view, 168, item.directoryId);
  set64(view, 176, item.top.address);
  set64(view, 192, item.bytesUsed);
  set64(view, 200, item.lastSnapshot);
  bytes[208] = item.readOnly ? READ_ONLY : 0;
  view.setUint32(216, item.refs, true);
  item.dropProgress.write(view, 220);
  bytes[237] = item.dropLevel;
  bytes[238] = item.top.level;
  set64(view, 239, item.top.generation);
  [item.uuid, item.parentUuid, item.receivedUuid].forEach((uuid, index) => bytes.set(uuid, 247 + UUID_SIZE * index));
  [item.ctransid, item.otransid, item.stransid, item.rtransid].forEach((id, index) => set64(view, 295 + 8 * index, id));
  [item.ctime, item.otime, item.stime, item.rtime].forEach((time, i) => writeTimestamp(view, 327 + 12 * i, time));
  return bytes;
}

/** Where a subvolume is linked into its parent: the body of both a ROOT_REF and a ROOT_BACKREF. */
export interface RootRef {
  readonly directory: number;
  readonly index: number;
  readonly name: Uint8Array;
}

export function decodeRootRef(bytes: Uint8Array): RootRef {
  const view = viewOf(bytes);
  return { directory: getU64(view, 0), index: getU64(view, 8), name: copyOf(bytes, ROOT_REF_HEADER_SIZE) };
}

export function encodeRootRef(ref: RootRef): Uint8Array {
  const bytes = new Uint8Array(ROOT_REF_HEADER_SIZE + ref.name.length);
  const view = viewOf(bytes);
  set64(view, 0, ref.directory);
  set64(view, 8, ref.index);
  view.setUint16(16, ref.name.length, true);
  bytes.set(ref.name, ROOT_REF_HEADER_SIZE);
  return bytes;
}

/** The key under which the UUID tree lists the subvolumes with this UUID. */
export function uuidKey(uuid: Uint8Array, type: number): Key {
  const half = (at: number): number => viewOf(uuid).getInt32(at, true);
  return new Key(half(4), half(0), type, half(12), half(8));
}
