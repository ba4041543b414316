// What Linux's tree checker or `btrfs check` refuses in a single item, although we can read it safely. The rules that
// reading relies on are in tree/validate-item.ts, and make the whole block unreadable.

import { getI64, isZero } from '../../base/bytes.js';
import { BlockGroupField } from '../../format/block-group-item.js';
import { ChunkField, chunkItemSize, decodeChunk, DeviceExtentField } from '../../format/chunk.js';
import { isShareableTree, isSubvolumeId, ItemType, ObjectId } from '../../format/constants.js';
import { dirEntrySize, DirField, EntryType } from '../../format/dir-item.js';
import { ExtentField, ExtentFlag } from '../../format/extent-item.js';
import { unwritableFeatures } from '../../format/features.js';
import { ExtentKind, FileExtentField, INLINE_HEADER_SIZE } from '../../format/file-extent.js';
import { InodeField, InodeFlag, Mode } from '../../format/inode-item.js';
import { KEY_SIZE } from '../../format/key.js';
import { ROOT_ITEM_SIZE } from '../../format/root-item.js';
import type { Superblock } from '../../format/superblock.js';
import type { TreeBlock } from '../../tree/block.js';
import type { ProblemKind } from './findings.js';
import type { CheckContext } from './context.js';

/** Gives what is wrong with the item whose data starts at `at`, or nothing. */
type Rule = (leaf: TreeBlock, slot: number, at: number, superblock: Superblock) => string | undefined;

/** The inode of the cache of free inode numbers, which Linux kept until 5.11. */
const FREE_INODE_CACHE = -12;
const VERITY_ITEMS = [36, 37];
const RAID_STRIPE_ITEM = 230;
const KNOWN_INODE_FLAGS = 0xfff | (1 << 31);
const VERITY_FLAG = 1;
const RootField = { FLAGS: 208, GENERATION_V2: 239 } as const;
/** Read-only, and dead. */
const KNOWN_ROOT_FLAGS = 1n | (1n << 48n);

const TREES_AT_OFFSET_0: readonly number[] = [
  ObjectId.EXTENT_TREE,
  ObjectId.FS_TREE,
  ObjectId.CSUM_TREE,
  ObjectId.FREE_SPACE_TREE,
];

/** All that a subvolume may hold. */
const FILE_ITEMS = new Set<number>([
  ItemType.FREE_SPACE_HEADER,
  ItemType.INODE_ITEM,
  ItemType.INODE_REF,
  ItemType.INODE_EXTREF,
  ItemType.XATTR_ITEM,
  ...VERITY_ITEMS,
  ItemType.ORPHAN_ITEM,
  ItemType.DIR_ITEM,
  ItemType.DIR_INDEX,
  ItemType.EXTENT_DATA,
]);

/** The only trees that may hold items of these types. */
const TREES_OF_TYPE: Record<number, readonly number[] | undefined> = {
  [ItemType.EXTENT_CSUM]: [ObjectId.CSUM_TREE, ObjectId.TREE_LOG],
  [ItemType.ROOT_ITEM]: [ObjectId.ROOT_TREE, ObjectId.TREE_LOG],
  [ItemType.EXTENT_ITEM]: [ObjectId.EXTENT_TREE],
  [ItemType.METADATA_ITEM]: [ObjectId.EXTENT_TREE],
  [ItemType.BLOCK_GROUP_ITEM]: [ObjectId.EXTENT_TREE, ObjectId.BLOCK_GROUP_TREE],
  [ItemType.DEV_EXTENT]: [ObjectId.DEV_TREE],
  [ItemType.DEV_ITEM]: [ObjectId.CHUNK_TREE],
  [ItemType.CHUNK_ITEM]: [ObjectId.CHUNK_TREE],
  [RAID_STRIPE_ITEM]: [],
};

/** The fsync log belongs to the transaction after the superblock's. */
function isTooNew(leaf: TreeBlock, at: number, { generation: latest }: Superblock): boolean {
  const generation = getI64(leaf.view, at);
  return generation < 0 || (generation > latest && (generation > latest + 1 || leaf.owner !== ObjectId.TREE_LOG));
}

function isInodeNumber(id: number): boolean {
  return id >= ObjectId.FIRST_FREE || id <= ObjectId.LAST_FREE || id === ObjectId.ROOT_TREE_DIR;
}

const inodeRule: Rule = (leaf, slot, at, superblock) => {
  const { view } = leaf;
  const id = leaf.objectId(slot);
  const mode = view.getUint32(at + InodeField.MODE, true);
  const type = mode & Mode.TYPE_MASK;
  const flags = view.getInt32(at + InodeField.FLAGS, true);
  const links = view.getUint32(at + InodeField.NLINK, true);
  if (id === FREE_INODE_CACHE) return 'is an obsolete cache, which `btrfs rescue clear-ino-cache` removes';
  if (leaf.offset(slot) !== 0 || !isInodeNumber(id)) return 'has an inode item under a bad key';
  if (isTooNew(leaf, at + InodeField.GENERATION, superblock)) return 'is newer than the volume';
  if (isTooNew(leaf, at + InodeField.TRANSID, superblock)) return 'has a transid that is later than the volume';
  if (mode & ~(Mode.TYPE_MASK | Mode.PERMISSIONS)) return 'has unknown bits in its mode';
  if (flags & ~KNOWN_INODE_FLAGS) return 'has unknown flags';
  // A later feature may bring such a flag, and then forbids us to write.
  const readOnlyFlags = view.getInt32(at + InodeField.READ_ONLY_FLAGS, true);
  if (readOnlyFlags & ~VERITY_FLAG && unwritableFeatures(superblock.incompat, superblock.compatRo).length === 0) {
    return 'has unknown read-only flags';
  }
  if (type === Mode.SYMLINK && flags & (InodeFlag.IMMUTABLE | InodeFlag.APPEND)) {
    return 'is a symlink that is immutable or append-only';
  }
  // In a subvolume, the inode's tally reports this.
  if (type === Mode.DIRECTORY && links > 1 && !isShareableTree(leaf.owner)) return `is a directory with ${links} links`;
  return undefined;
};

const entryRule: Rule = (leaf, slot, start) => {
  const { view, bytes } = leaf;
  for (let at = start, end = start + leaf.dataSize(slot); at < end; at += dirEntrySize(view, at)) {
    const target = getI64(view, at + DirField.LOCATION);
    if (view.getUint16(at + DirField.VALUE_LENGTH, true) !== 0) return 'has a directory entry with a value';
    const valid =
      bytes[at + DirField.LOCATION_TYPE] === ItemType.ROOT_ITEM
        ? isSubvolumeId(target) && bytes[at + DirField.TYPE] === EntryType.DIRECTORY
        : isInodeNumber(target) && getI64(view, at + DirField.LOCATION_OFFSET) === 0;
    if (!valid) return 'has a directory entry that leads to a bad key';
  }
  return undefined;
};

const xattrRule: Rule = (leaf, slot, start) => {
  for (let at = start, end = start + leaf.dataSize(slot); at < end; at += dirEntrySize(leaf.view, at)) {
    if (!isZero(leaf.bytes.subarray(at, at + KEY_SIZE))) return 'has an xattr that leads to a key';
  }
  return undefined;
};

const fileExtentRule: Rule = (leaf, slot, at, superblock) => {
  const { view, bytes } = leaf;
  const { sectorSize } = superblock;
  const kind = bytes[at + FileExtentField.KIND];
  const ramBytes = getI64(view, at + FileExtentField.RAM_BYTES);
  if (isTooNew(leaf, at + FileExtentField.GENERATION, superblock)) return 'has an extent that is newer than the volume';
  if (kind === ExtentKind.INLINE) {
    const stored = leaf.dataSize(slot) - INLINE_HEADER_SIZE;
    if (ramBytes === 0) return 'has an empty inline extent';
    return stored >= sectorSize || ramBytes > sectorSize ? 'has an inline extent that is too large' : undefined;
  }
  if (ramBytes & (sectorSize - 1)) return 'has an extent whose decoded size is not whole sectors';
  const end = getI64(view, at + FileExtentField.OFFSET) + getI64(view, at + FileExtentField.LENGTH);
  if (end > ramBytes && leaf.owner !== ObjectId.TREE_LOG) return 'has an extent that reaches past its decoded size';
  // The compression, the encryption and two bytes for other encodings.
  const isEncoded = view.getUint32(at + FileExtentField.COMPRESSION, true) !== 0;
  return kind === ExtentKind.PREALLOC && isEncoded ? 'has a preallocated extent that is encoded' : undefined;
};

const rootRule: Rule = (leaf, slot, at, superblock) => {
  const id = leaf.objectId(slot);
  const offset = leaf.offset(slot);
  if (id === 0 || (id === ObjectId.TREE_RELOC && !isShareableTree(offset))) return 'has a bad key';
  if (offset !== 0 && TREES_AT_OFFSET_0.includes(id)) return 'has a bad key';
  if (leaf.view.getBigUint64(at + RootField.FLAGS, true) & ~KNOWN_ROOT_FLAGS) return 'has unknown flags';
  const tooNew = leaf.dataSize(slot) === ROOT_ITEM_SIZE && isTooNew(leaf, at + RootField.GENERATION_V2, superblock);
  return tooNew ? 'has a second generation that is later than the volume' : undefined;
};

const extentRule: Rule = ({ view }, _, at) => {
  const flags = view.getUint32(at + ExtentField.FLAGS, true);
  return flags & ExtentFlag.DATA && flags & ExtentFlag.FULL_BACKREF ? 'is data with the full-backref flag' : undefined;
};

const blockGroupRule: Rule = ({ view }, _, at) =>
  getI64(view, at + BlockGroupField.CHUNK_OBJECT_ID) === ObjectId.FIRST_FREE ? undefined : 'names no chunk item';

const chunkRule: Rule = (leaf, slot, at, { sectorSize }) => {
  const { view } = leaf;
  const { stripes, profile } = decodeChunk(leaf.offset(slot), leaf.data(slot), sectorSize);
  if (leaf.dataSize(slot) !== chunkItemSize(stripes.length)) return 'is longer than its stripes';
  if (view.getUint32(at + ChunkField.SECTOR_SIZE, true) !== sectorSize) return "differs from the volume's sector size";
  const mirrors = view.getUint16(at + ChunkField.SUB_STRIPES, true);
  return profile.name === 'raid10' && mirrors !== 2 ? `is raid10 with ${mirrors} sub-stripes` : undefined;
};

const deviceRule: Rule = (leaf, slot) => (leaf.objectId(slot) === ObjectId.DEV_ITEMS ? undefined : 'has a bad key');

const deviceExtentRule: Rule = (leaf, slot, at, { sectorSize }) => {
  if (leaf.offset(slot) % sectorSize !== 0) return 'is not aligned to sectors';
  const namesChunk =
    getI64(leaf.view, at + DeviceExtentField.CHUNK_TREE) === ObjectId.CHUNK_TREE &&
    getI64(leaf.view, at + DeviceExtentField.CHUNK_OBJECT_ID) === ObjectId.FIRST_FREE;
  return namesChunk ? undefined : 'names no chunk item';
};

const RULES: Record<number, readonly [ProblemKind, Rule] | undefined> = {
  [ItemType.INODE_ITEM]: ['inode', inodeRule],
  [ItemType.XATTR_ITEM]: ['inode', xattrRule],
  [ItemType.DIR_ITEM]: ['directory', entryRule],
  [ItemType.DIR_INDEX]: ['directory', entryRule],
  [ItemType.EXTENT_DATA]: ['inode', fileExtentRule],
  [ItemType.ROOT_ITEM]: ['root', rootRule],
  [ItemType.EXTENT_ITEM]: ['extent', extentRule],
  [ItemType.BLOCK_GROUP_ITEM]: ['block-group', blockGroupRule],
  [ItemType.CHUNK_ITEM]: ['block-group', chunkRule],
  [ItemType.DEV_ITEM]: ['device', deviceRule],
  [ItemType.DEV_EXTENT]: ['device', deviceExtentRule],
};

/** Applies the rules to a leaf of any tree. The leaf has passed validation. */
export function checkItems({ findings, superblock }: CheckContext, leaf: TreeBlock, tree: number): void {
  const report = (kind: ProblemKind, slot: number, fault: string): void => {
    const item = `in tree ${tree}, the item ${leaf.key(slot).toString()}`;
    findings.report(kind, { tree, address: leaf.address }, `${item} ${fault}`);
  };
  const holdsFiles = isShareableTree(tree);
  for (let slot = 0; slot < leaf.count; slot++) {
    const type = leaf.type(slot);
    if (holdsFiles ? !FILE_ITEMS.has(type) : TREES_OF_TYPE[type]?.includes(tree) === false) {
      report('block', slot, 'is of a type that this tree cannot hold');
      continue;
    }
    const rule = RULES[type];
    const fault = rule?.[1](leaf, slot, leaf.dataAt(slot), superblock);
    if (!rule || fault === undefined) continue;
    if (type <= ItemType.EXTENT_DATA) findings.reportInode(rule[0], tree, leaf.objectId(slot), fault);
    else report(rule[0], slot, fault);
  }
}
