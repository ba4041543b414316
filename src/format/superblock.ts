import { bytesMatch, concatBytes, copyOf, getI64, getU64, set64, viewOf } from '../base/bytes.js';
import { BtrfsError, corrupt } from '../base/errors.js';
import { GiB, KiB, MiB } from '../base/size.js';
import { decodeText, encodeText } from '../base/text.js';
import type { Checksum, ChecksumName } from '../codec/checksum/checksum.js';
import { checksumByName } from '../codec/checksum/index.js';
import { type Chunk, chunkItemSize, chunkKey, ChunkType, decodeChunk, encodeChunk } from './chunk.js';
import { ItemType, MAX_LEVEL, ObjectId } from './constants.js';
import { decodeDeviceItem, DEVICE_ITEM_SIZE, type DeviceItem, encodeDeviceItem } from './device-item.js';
import { Incompat, requireReadableFeatures } from './features.js';
import { Key, KEY_SIZE } from './key.js';
import { type BlockPointer, checksumMatches, writeChecksum } from './tree-block.js';

export const SUPERBLOCK_SIZE = 4096;
export const SUPERBLOCK_OFFSETS: readonly number[] = [64 * KiB, 64 * MiB, 256 * GiB];
/** No new chunk takes a device's first MiB. */
export const DEVICE_RESERVED_BYTES = MiB;
export const MAX_LABEL_LENGTH = 255;
export const SYSTEM_CHUNK_ARRAY_SIZE = 2048;

/** Bits of the high half of the superblock's flags. */
export const SuperFlag = {
  SEEDING: 1 << 0,
  METADUMP: (1 << 1) | (1 << 2),
  /** `btrfstune -u` is rewriting the UUID in every tree block. */
  CHANGING_METADATA_UUID: 1 << 3,
  /** `btrfstune -m` has made the first of its two commits. The second changes `fsid` alone, and clears this. */
  CHANGING_FSID: 1 << 4,
  /** Any change that btrfstune has begun. */
  CHANGING: ~0b111,
} as const;

const MAGIC = encodeText('_BHRfS_M');
const CHECKSUM_NAMES: readonly ChecksumName[] = ['crc32c', 'xxhash', 'sha256', 'blake2'];
const WRITTEN = 1;
const At = { MAGIC: 64, DEVICE: 201, LABEL: 299, METADATA_UUID: 571, SYSTEM_CHUNKS: 811, BACKUPS: 2859 } as const;
const BACKUP_COUNT = 4;
const BACKUP_SIZE = 168;

/** The trees that a backup names, in their order on disk. */
export const BACKUP_TREES: readonly number[] = [
  ObjectId.ROOT_TREE,
  ObjectId.CHUNK_TREE,
  ObjectId.EXTENT_TREE,
  ObjectId.FS_TREE,
  ObjectId.DEV_TREE,
  ObjectId.CSUM_TREE,
];

/** The roots of one recent commit, for rescue. */
export interface BackupRoots {
  /** One for each of {@link BACKUP_TREES}. */
  readonly roots: readonly BlockPointer[];
  readonly totalBytes: number;
  readonly bytesUsed: number;
  readonly deviceCount: number;
}

/** A superblock, without what differs between its copies. */
export interface Superblock {
  readonly fsid: Uint8Array;
  /** What tree blocks and device items carry: `fsid`, unless that was changed later. */
  readonly metadataUuid: Uint8Array;
  readonly label: string;
  /** `SuperFlag` bits. */
  readonly flags: number;
  readonly generation: number;
  readonly root: BlockPointer;
  readonly chunkRoot: BlockPointer;
  readonly logRoot: BlockPointer | undefined;
  readonly totalBytes: number;
  readonly bytesUsed: number;
  readonly deviceCount: number;
  readonly sectorSize: number;
  readonly nodeSize: number;
  readonly checksum: Checksum;
  readonly compat: bigint;
  readonly compatRo: bigint;
  readonly incompat: number;
  /** The generation that the old space cache is valid for; 0 without one, and -1 when it must be rebuilt. */
  readonly cacheGeneration: number;
  readonly uuidTreeGeneration: number;
  readonly systemChunks: readonly Chunk[];
  readonly backups: readonly BackupRoots[];
  /** Never stored. A rescue that can read no root tree names here the only trees that the volume has. */
  readonly salvagedTops?: ReadonlyMap<number, BlockPointer>;
}

/** One stored copy: the superblock, and the device that it lies on. */
export interface SuperblockCopy {
  readonly superblock: Superblock;
  readonly device: DeviceItem;
}

export function hasSuperblockMagic(bytes: Uint8Array): boolean {
  return bytesMatch(bytes, At.MAGIC, MAGIC);
}

/** Whether btrfs allows a sector or a node of this size. */
export function isValidBlockSize(size: number): boolean {
  return size >= 4 * KiB && size <= 64 * KiB && (size & (size - 1)) === 0;
}

/** Decodes and checks the copy that was read at device offset `offset`. */
export function decodeSuperblock(bytes: Uint8Array, offset: number): SuperblockCopy {
  const view = viewOf(bytes);
  const checksumType = view.getUint16(196, true);
  if (checksumType >= CHECKSUM_NAMES.length) {
    throw new BtrfsError('ENOTSUP', `the volume uses an unknown checksum (type ${checksumType})`);
  }
  const checksum = checksumByName(CHECKSUM_NAMES[checksumType]);
  if (!checksumMatches(bytes, checksum)) throw new BtrfsError('EIO', 'the superblock has a bad checksum');
  if (getI64(view, 48) !== offset) throw corrupt('the superblock names another place as its own');
  requireReadableFeatures(view.getBigUint64(188, true));

  const incompat = view.getUint32(188, true);
  const generation = getU64(view, 72);
  const sectorSize = view.getUint32(144, true);
  const nodeSize = view.getUint32(148, true);
  if (!isValidBlockSize(sectorSize) || !isValidBlockSize(nodeSize) || nodeSize < sectorSize) {
    throw corrupt(`the superblock has an invalid sector size (${sectorSize}) or node size (${nodeSize})`);
  }
  const pointer = (addressAt: number, levelAt: number, rootGeneration: number): BlockPointer => {
    if (bytes[levelAt] > MAX_LEVEL) throw corrupt(`the superblock has a root of level ${bytes[levelAt]}`);
    return { address: getU64(view, addressAt), generation: rootGeneration, level: bytes[levelAt] };
  };
  const fsid = copyOf(bytes, 32, 48);
  const label = bytes.subarray(At.LABEL, At.LABEL + MAX_LABEL_LENGTH);
  const superblock: Superblock = {
    fsid,
    metadataUuid: incompat & Incompat.METADATA_UUID ? copyOf(bytes, At.METADATA_UUID, At.METADATA_UUID + 16) : fsid,
    label: decodeText(label, 0, label.includes(0) ? label.indexOf(0) : label.length),
    flags: view.getUint32(60, true),
    generation,
    root: pointer(80, 198, generation),
    chunkRoot: pointer(88, 199, getU64(view, 164)),
    logRoot: getU64(view, 96) === 0 ? undefined : pointer(96, 200, generation + 1),
    totalBytes: getU64(view, 112),
    bytesUsed: getU64(view, 120),
    deviceCount: getU64(view, 136),
    sectorSize,
    nodeSize,
    checksum,
    compat: view.getBigUint64(172, true),
    compatRo: view.getBigUint64(180, true),
    incompat,
    cacheGeneration: getI64(view, 555),
    uuidTreeGeneration: getI64(view, 563),
    systemChunks: decodeSystemChunks(bytes, view.getUint32(160, true), sectorSize),
    backups: Array.from({ length: BACKUP_COUNT }, (_, slot) => decodeBackup(view, At.BACKUPS + slot * BACKUP_SIZE)),
  };
  return { superblock, device: decodeDeviceItem(bytes.subarray(At.DEVICE, At.DEVICE + DEVICE_ITEM_SIZE)) };
}

function decodeSystemChunks(bytes: Uint8Array, size: number, sectorSize: number): Chunk[] {
  if (size === 0 || size > SYSTEM_CHUNK_ARRAY_SIZE) throw corrupt(`the superblock has ${size} bytes of system chunks`);
  const chunks: Chunk[] = [];
  const end = At.SYSTEM_CHUNKS + size;
  for (let at: number = At.SYSTEM_CHUNKS; at < end;) {
    const key = Key.read(viewOf(bytes), at);
    const chunk = decodeChunk(key.offset, bytes.subarray(at + KEY_SIZE, end), sectorSize);
    if (key.type !== ItemType.CHUNK_ITEM || chunk.type !== ChunkType.SYSTEM) {
      throw corrupt('the superblock lists something other than a system chunk');
    }
    chunks.push(chunk);
    at += KEY_SIZE + chunkItemSize(chunk.stripes.length);
  }
  return chunks;
}

function decodeBackup(view: DataView, at: number): BackupRoots {
  return {
    roots: BACKUP_TREES.map((_, index) => ({
      address: getI64(view, at + 16 * index),
      generation: getI64(view, at + 16 * index + 8),
      level: view.getUint8(at + 152 + index),
    })),
    totalBytes: getI64(view, at + 96),
    bytesUsed: getI64(view, at + 104),
    deviceCount: getI64(view, at + 112),
  };
}

/** The ring of backups, with `backup` in the slot after the newest. */
export function withBackup(backups: readonly BackupRoots[], backup: BackupRoots): BackupRoots[] {
  const generations = backups.map(({ roots }) => roots[0].generation);
  const ring = [...backups];
  ring[(generations.indexOf(Math.max(...generations)) + 1) % BACKUP_COUNT] = backup;
  return ring;
}

/** Encodes the copy that belongs at `offset` on `device`. */
export function encodeSuperblock(superblock: Superblock, device: DeviceItem, offset: number): Uint8Array {
  const bytes = new Uint8Array(SUPERBLOCK_SIZE);
  const view = viewOf(bytes);
  const systemChunks = concatBytes(
    superblock.systemChunks.flatMap((chunk) => {
      const key = new Uint8Array(KEY_SIZE);
      chunkKey(chunk).write(viewOf(key), 0);
      return [key, encodeChunk(chunk, superblock.sectorSize)];
    }),
  );
  bytes.set(superblock.fsid, 32);
  set64(view, 48, offset);
  view.setUint32(56, WRITTEN, true);
  view.setUint32(60, superblock.flags, true);
  bytes.set(MAGIC, At.MAGIC);
  set64(view, 72, superblock.generation);
  set64(view, 80, superblock.root.address);
  set64(view, 88, superblock.chunkRoot.address);
  set64(view, 96, superblock.logRoot?.address ?? 0);
  set64(view, 112, superblock.totalBytes);
  set64(view, 120, superblock.bytesUsed);
  set64(view, 128, ObjectId.ROOT_TREE_DIR);
  set64(view, 136, superblock.deviceCount);
  view.setUint32(144, superblock.sectorSize, true);
  view.setUint32(148, superblock.nodeSize, true);
  view.setUint32(152, superblock.nodeSize, true);
  view.setUint32(156, superblock.sectorSize, true);
  view.setUint32(160, systemChunks.length, true);
  set64(view, 164, superblock.chunkRoot.generation);
  view.setBigUint64(172, superblock.compat, true);
  view.setBigUint64(180, superblock.compatRo, true);
  set64(view, 188, superblock.incompat);
  view.setUint16(196, CHECKSUM_NAMES.indexOf(superblock.checksum.name), true);
  bytes[198] = superblock.root.level;
  bytes[199] = superblock.chunkRoot.level;
  bytes[200] = superblock.logRoot?.level ?? 0;
  bytes.set(encodeDeviceItem(device), At.DEVICE);
  bytes.set(encodeText(superblock.label), At.LABEL);
  set64(view, 555, superblock.cacheGeneration);
  set64(view, 563, superblock.uuidTreeGeneration);
  if (superblock.incompat & Incompat.METADATA_UUID) bytes.set(superblock.metadataUuid, At.METADATA_UUID);
  bytes.set(systemChunks, At.SYSTEM_CHUNKS);
  superblock.backups.forEach((backup, slot) => encodeBackup(view, At.BACKUPS + slot * BACKUP_SIZE, backup));
  writeChecksum(bytes, superblock.checksum);
  return bytes;
}

function encodeBackup(view: DataView, at: number, backup: BackupRoots): void {
  backup.roots.forEach((root, index) => {
    set64(view, at + 16 * index, root.address);
    set64(view, at + 16 * index + 8, root.generation);
    view.setUint8(at + 152 + index, root.level);
  });
  set64(view, at + 96, backup.totalBytes);
  set64(view, at + 104, backup.bytesUsed);
  set64(view, at + 112, backup.deviceCount);
}
