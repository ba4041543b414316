/** Object ids with a fixed meaning. The negative ones wrap in 64 bits, and so sort last. @public */
export const ObjectId = {
  DEV_STATS: 0,
  ROOT_TREE: 1,
  EXTENT_TREE: 2,
  CHUNK_TREE: 3,
  DEV_TREE: 4,
  FS_TREE: 5,
  ROOT_TREE_DIR: 6,
  CSUM_TREE: 7,
  QUOTA_TREE: 8,
  UUID_TREE: 9,
  FREE_SPACE_TREE: 10,
  BLOCK_GROUP_TREE: 11,
  DEV_ITEMS: 1,
  EMPTY_SUBVOL_DIR: 2,
  /** A subvolume's top directory, the first subvolume id, and the object id of every chunk item. */
  FIRST_FREE: 256,
  LAST_FREE: -256,
  BALANCE: -4,
  ORPHAN: -5,
  TREE_LOG: -6,
  TREE_RELOC: -8,
  DATA_RELOC_TREE: -9,
  EXTENT_CSUM: -10,
  FREE_SPACE: -11,
} as const;

/** The type field of a key. @public */
export const ItemType = {
  FREE_SPACE_HEADER: 0,
  INODE_ITEM: 1,
  INODE_REF: 12,
  INODE_EXTREF: 13,
  XATTR_ITEM: 24,
  ORPHAN_ITEM: 48,
  DIR_LOG_ITEM: 60,
  DIR_LOG_INDEX: 72,
  DIR_ITEM: 84,
  DIR_INDEX: 96,
  EXTENT_DATA: 108,
  EXTENT_CSUM: 128,
  ROOT_ITEM: 132,
  ROOT_BACKREF: 144,
  ROOT_REF: 156,
  EXTENT_ITEM: 168,
  METADATA_ITEM: 169,
  EXTENT_OWNER_REF: 172,
  TREE_BLOCK_REF: 176,
  EXTENT_DATA_REF: 178,
  SHARED_BLOCK_REF: 182,
  SHARED_DATA_REF: 184,
  BLOCK_GROUP_ITEM: 192,
  FREE_SPACE_INFO: 198,
  FREE_SPACE_EXTENT: 199,
  FREE_SPACE_BITMAP: 200,
  DEV_EXTENT: 204,
  DEV_ITEM: 216,
  CHUNK_ITEM: 228,
  QGROUP_STATUS: 240,
  QGROUP_INFO: 242,
  QGROUP_LIMIT: 244,
  QGROUP_RELATION: 246,
  TEMPORARY_ITEM: 248,
  PERSISTENT_ITEM: 249,
  DEV_REPLACE: 250,
  UUID_SUBVOL: 251,
  UUID_RECEIVED_SUBVOL: 252,
} as const;

/** The greatest key type, and the greatest key offset (2^64 - 1), for the far end of a range. */
export const LAST_TYPE = 255;
export const LAST_OFFSET = -1;

export const MAX_LEVEL = 7;
export const MAX_NAME_LENGTH = 255;

/** Whether a tree is a subvolume, and so holds files that users see. */
export function isSubvolumeId(id: number): boolean {
  return id === ObjectId.FS_TREE || id >= ObjectId.FIRST_FREE;
}

/** Whether a tree's blocks can also belong to other trees. */
export function isShareableTree(id: number): boolean {
  return isSubvolumeId(id) || id === ObjectId.TREE_RELOC || id === ObjectId.DATA_RELOC_TREE;
}
