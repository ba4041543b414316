import { getI64 } from '../base/bytes.js';
import { BLOCK_GROUP_ITEM_SIZE, FREE_SPACE_INFO_SIZE } from '../format/block-group-item.js';
import { ItemType, MAX_LEVEL, MAX_NAME_LENGTH, ObjectId } from '../format/constants.js';
import { DEVICE_ITEM_SIZE } from '../format/device-item.js';
import { DIR_ENTRY_HEADER_SIZE, dirEntrySize, DirField, EntryType, entryTypeOf, nameHash } from '../format/dir-item.js';
import {
  EXTENT_ITEM_SIZE,
  ExtentField,
  ExtentFlag,
  inlineRefSize,
  inlineRefsStart,
  keyedRefSize,
} from '../format/extent-item.js';
import {
  COMPRESSORS,
  ExtentKind,
  FILE_EXTENT_SIZE,
  FileExtentField,
  INLINE_HEADER_SIZE,
  MAX_COMPRESSED_EXTENT_BYTES,
} from '../format/file-extent.js';
import { INODE_ITEM_SIZE, InodeField } from '../format/inode-item.js';
import { refHeaderSize } from '../format/inode-ref.js';
import { OLD_ROOT_ITEM_SIZE, ROOT_ITEM_SIZE, ROOT_REF_HEADER_SIZE } from '../format/root-item.js';
import type { Superblock } from '../format/superblock.js';
import type { TreeBlock } from './block.js';

const WRONG_SIZE = 'has the wrong size';
const SLASH = 0x2f;
const DOT = 0x2e;

/** The sizes of the items that have nothing else to check. */
const FIXED_SIZES: Record<number, number | undefined> = {
  [ItemType.DIR_LOG_INDEX]: 8,
  [ItemType.BLOCK_GROUP_ITEM]: BLOCK_GROUP_ITEM_SIZE,
  [ItemType.FREE_SPACE_INFO]: FREE_SPACE_INFO_SIZE,
  [ItemType.DEV_EXTENT]: 48,
  [ItemType.DEV_ITEM]: DEVICE_ITEM_SIZE,
  [ItemType.QGROUP_INFO]: 40,
  [ItemType.QGROUP_LIMIT]: 40,
};

/** What is wrong with the item whose data lies at `[at, at + size)`, or nothing. */
export function findItemFault(
  leaf: TreeBlock,
  slot: number,
  at: number,
  size: number,
  superblock: Superblock,
): string | undefined {
  const type = leaf.type(slot);
  switch (type) {
    case ItemType.INODE_ITEM:
      if (size !== INODE_ITEM_SIZE) return WRONG_SIZE;
      return entryTypeOf(leaf.view.getUint32(at + InodeField.MODE, true)) < 1 ? 'has an invalid mode' : undefined;
    case ItemType.INODE_REF:
    case ItemType.INODE_EXTREF:
      return findInodeRefFault(leaf, at, at + size, refHeaderSize(type));
    case ItemType.DIR_ITEM:
    case ItemType.DIR_INDEX:
    case ItemType.XATTR_ITEM:
      return findDirItemFault(leaf, slot, at, at + size);
    case ItemType.EXTENT_DATA:
      return findFileExtentFault(leaf, slot, at, size, superblock.sectorSize);
    case ItemType.EXTENT_CSUM:
      return findChecksumItemFault(leaf, slot, size, superblock);
    case ItemType.EXTENT_ITEM:
    case ItemType.METADATA_ITEM:
      return findExtentItemFault(leaf, slot, at, size, superblock.sectorSize);
    case ItemType.TREE_BLOCK_REF:
    case ItemType.SHARED_BLOCK_REF:
    case ItemType.EXTENT_DATA_REF:
    case ItemType.SHARED_DATA_REF:
      return size === keyedRefSize(type) ? undefined : WRONG_SIZE;
    case ItemType.ROOT_ITEM:
      if (size !== ROOT_ITEM_SIZE && size !== OLD_ROOT_ITEM_SIZE) return WRONG_SIZE;
      return Math.max(leaf.bytes[at + 237], leaf.bytes[at + 238]) > MAX_LEVEL ? 'has an invalid level' : undefined;
    case ItemType.ROOT_REF:
    case ItemType.ROOT_BACKREF:
      if (size <= ROOT_REF_HEADER_SIZE) return WRONG_SIZE;
      if (size !== ROOT_REF_HEADER_SIZE + leaf.view.getUint16(at + 16, true)) return WRONG_SIZE;
      return findNameFault(leaf, at + ROOT_REF_HEADER_SIZE, at + size);
    case ItemType.FREE_SPACE_BITMAP:
      return size === Math.ceil(leaf.offset(slot) / superblock.sectorSize / 8) ? undefined : WRONG_SIZE;
    case ItemType.UUID_SUBVOL:
    case ItemType.UUID_RECEIVED_SUBVOL:
      return size % 8 === 0 ? undefined : WRONG_SIZE;
    default:
      return (FIXED_SIZES[type] ?? size) === size ? undefined : WRONG_SIZE;
  }
}

/** A name that is empty, holds a slash or is a dot name could lead a walker out of its directory. */
function findNameFault({ bytes, view }: TreeBlock, start: number, end: number): string | undefined {
  if (end === start || end - start > MAX_NAME_LENGTH) return 'has a name of an invalid length';
  if (end - start <= 2 && bytes[start] === DOT && bytes[end - 1] === DOT) return 'has a dot name';
  let found = 0;
  for (; start + 4 <= end; start += 4) {
    const word = view.getInt32(start, true);
    found |= zeroBytes(word) | zeroBytes(word ^ (SLASH * 0x01010101));
  }
  for (; start < end; start++) if (bytes[start] === SLASH || bytes[start] === 0) found = 1;
  return found === 0 ? undefined : 'has a slash or NUL in a name';
}

/** Not 0 if one of the word's four bytes is. */
function zeroBytes(word: number): number {
  return (word - 0x01010101) & ~word & 0x80808080;
}

function findInodeRefFault(leaf: TreeBlock, at: number, end: number, headerSize: number): string | undefined {
  do {
    if (at + headerSize > end) return WRONG_SIZE;
    at += headerSize + leaf.view.getUint16(at + headerSize - 2, true);
  } while (at < end);
  return at === end ? undefined : WRONG_SIZE;
}

function findDirItemFault(leaf: TreeBlock, slot: number, at: number, end: number): string | undefined {
  const { bytes, view } = leaf;
  const keyType = leaf.type(slot);
  do {
    const nameAt = at + DIR_ENTRY_HEADER_SIZE;
    if (nameAt > end || at + dirEntrySize(view, at) > end) return WRONG_SIZE;
    const nameEnd = nameAt + view.getUint16(at + DirField.NAME_LENGTH, true);
    const type = bytes[at + DirField.TYPE];
    if (keyType === ItemType.XATTR_ITEM) {
      if (type !== EntryType.XATTR || nameEnd - nameAt > MAX_NAME_LENGTH) return 'is not a valid xattr';
    } else {
      const targetType = bytes[at + DirField.LOCATION_TYPE];
      if (type === 0 || type >= EntryType.XATTR) return 'has an invalid file type';
      if (targetType !== ItemType.INODE_ITEM && targetType !== ItemType.ROOT_ITEM) return 'leads to no inode or root';
      const fault = findNameFault(leaf, nameAt, nameEnd);
      if (fault !== undefined) return fault;
    }
    at += dirEntrySize(view, at);
    if (keyType === ItemType.DIR_INDEX) return at === end && leaf.offset(slot) > 0 ? undefined : 'is not one entry';
    if (nameHash(bytes, nameAt, nameEnd) !== leaf.offset(slot)) return 'has a name that does not match its hash';
  } while (at < end);
  return undefined;
}

function findFileExtentFault(
  leaf: TreeBlock,
  slot: number,
  at: number,
  size: number,
  sectorSize: number,
): string | undefined {
  const { bytes, view } = leaf;
  if (size < INLINE_HEADER_SIZE) return WRONG_SIZE;
  const start = leaf.offset(slot);
  const kind = bytes[at + FileExtentField.KIND];
  const compression = bytes[at + FileExtentField.COMPRESSION];
  const ramBytes = getI64(view, at + FileExtentField.RAM_BYTES);
  if (kind > ExtentKind.PREALLOC || compression >= COMPRESSORS.length || bytes[at + FileExtentField.ENCRYPTION]) {
    return 'has an unknown type or encoding';
  }
  let length = ramBytes;
  if (kind === ExtentKind.INLINE) {
    if (start !== 0 || ramBytes < 0 || ramBytes > MAX_COMPRESSED_EXTENT_BYTES) return 'is not a valid inline extent';
    if (compression === 0 && ramBytes !== size - INLINE_HEADER_SIZE) return WRONG_SIZE;
  } else {
    if (size !== FILE_EXTENT_SIZE) return WRONG_SIZE;
    const address = getI64(view, at + FileExtentField.ADDRESS);
    const diskBytes = getI64(view, at + FileExtentField.DISK_BYTES);
    const offset = getI64(view, at + FileExtentField.OFFSET);
    length = getI64(view, at + FileExtentField.LENGTH);
    if ((start | address | diskBytes | offset | length) & (sectorSize - 1)) return 'is not aligned to sectors';
    if (Math.min(start, address, diskBytes, offset, length - 1) < 0) return 'has a range that is empty or too large';
    if (address !== 0 && offset + length > (compression === 0 ? diskBytes : ramBytes)) return 'reaches past its extent';
    if (compression !== 0 && address !== 0) {
      const largest = Math.max(ramBytes, diskBytes);
      if (diskBytes === 0 || largest > MAX_COMPRESSED_EXTENT_BYTES) return 'has an invalid compressed size';
    }
  }
  const next = slot + 1;
  const sameFile = next < leaf.count && leaf.type(next) === ItemType.EXTENT_DATA;
  const overlaps = sameFile && leaf.offset(next) < start + length && leaf.objectId(next) === leaf.objectId(slot);
  return overlaps ? 'overlaps the next' : undefined;
}

function findChecksumItemFault(leaf: TreeBlock, slot: number, size: number, volume: Superblock): string | undefined {
  const start = leaf.offset(slot);
  if (leaf.objectId(slot) !== ObjectId.EXTENT_CSUM || start < 0 || start % volume.sectorSize) return 'has a bad key';
  if (size === 0 || size % volume.checksum.size !== 0) return WRONG_SIZE;
  const end = start + (size / volume.checksum.size) * volume.sectorSize;
  const followed = slot + 1 < leaf.count && leaf.type(slot + 1) === ItemType.EXTENT_CSUM;
  return followed && leaf.offset(slot + 1) < end ? 'overlaps the next' : undefined;
}

function findExtentItemFault(
  leaf: TreeBlock,
  slot: number,
  at: number,
  size: number,
  sectorSize: number,
): string | undefined {
  const { bytes, view } = leaf;
  if (size < EXTENT_ITEM_SIZE) return WRONG_SIZE;
  const keyType = leaf.type(slot);
  const address = leaf.objectId(slot);
  const offset = leaf.offset(slot);
  const holds = bytes[at + ExtentField.FLAGS] & (ExtentFlag.DATA | ExtentFlag.TREE_BLOCK);
  if (address < 0 || address & (sectorSize - 1)) return 'is not aligned to sectors';
  if (keyType === ItemType.METADATA_ITEM) {
    if (holds !== ExtentFlag.TREE_BLOCK || offset < 0 || offset > MAX_LEVEL) return 'is not a valid tree block';
  } else {
    if (holds !== ExtentFlag.TREE_BLOCK && holds !== ExtentFlag.DATA) return 'is neither data nor a tree block';
    if (offset <= 0 || offset & (sectorSize - 1)) return 'has an invalid length';
  }
  if (getI64(view, at + ExtentField.REFS) <= 0) return 'has no references';
  const end = at + size;
  let refAt = inlineRefsStart(view, at, keyType);
  while (refAt < end) {
    const type = bytes[refAt];
    const forData = type !== ItemType.TREE_BLOCK_REF && type !== ItemType.SHARED_BLOCK_REF;
    if (inlineRefSize(type) === 0 || forData !== (holds === ExtentFlag.DATA)) return 'has a backref of the wrong type';
    refAt += inlineRefSize(type);
  }
  return refAt === end ? undefined : WRONG_SIZE;
}
