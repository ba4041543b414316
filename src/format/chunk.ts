import { copyOf, getU64, set64, viewOf } from '../base/bytes.js';
import { corrupt } from '../base/errors.js';
import { KiB } from '../base/size.js';
import { UUID_SIZE } from '../base/uuid.js';
import { ItemType, ObjectId } from './constants.js';
import { Incompat } from './features.js';
import { Key } from './key.js';

/** How a chunk is spread over devices. @public */
export type Profile = 'single' | 'dup' | 'raid0' | 'raid1' | 'raid1c3' | 'raid1c4' | 'raid10' | 'raid5' | 'raid6';

/** What a chunk and its block group hold. */
export const ChunkType = { DATA: 1, SYSTEM: 2, METADATA: 4, MIXED: 5, MASK: 7 } as const;

/** What a block group holds. On a volume with mixed groups, data and metadata share them. @public */
export type ChunkKind = 'data' | 'metadata' | 'system' | 'mixed';

/** The name of a `ChunkType`. */
export function chunkKind(type: number): ChunkKind {
  if (type === ChunkType.MIXED) return 'mixed';
  return type === ChunkType.DATA ? 'data' : type === ChunkType.METADATA ? 'metadata' : 'system';
}

/** The facts of one profile. */
export interface ProfileLayout {
  readonly name: Profile;
  /** Its bit in a chunk's flags. */
  readonly flag: number;
  /** How many stripes hold each byte. */
  readonly copies: number;
  /** How many stripes of each row hold parity. */
  readonly parity: number;
  /** Whether a chunk takes as many devices as it can. */
  readonly striped: boolean;
  readonly minDevices: number;
  /** How many devices can be lost without losing data. */
  readonly tolerance: number;
}

export const PROFILES: readonly ProfileLayout[] = [
  { name: 'single', flag: 0, copies: 1, parity: 0, striped: false, minDevices: 1, tolerance: 0 },
  { name: 'dup', flag: 1 << 5, copies: 2, parity: 0, striped: false, minDevices: 1, tolerance: 0 },
  { name: 'raid0', flag: 1 << 3, copies: 1, parity: 0, striped: true, minDevices: 1, tolerance: 0 },
  { name: 'raid1', flag: 1 << 4, copies: 2, parity: 0, striped: false, minDevices: 2, tolerance: 1 },
  { name: 'raid1c3', flag: 1 << 9, copies: 3, parity: 0, striped: false, minDevices: 3, tolerance: 2 },
  { name: 'raid1c4', flag: 1 << 10, copies: 4, parity: 0, striped: false, minDevices: 4, tolerance: 3 },
  { name: 'raid10', flag: 1 << 6, copies: 2, parity: 0, striped: true, minDevices: 2, tolerance: 1 },
  { name: 'raid5', flag: 1 << 7, copies: 1, parity: 1, striped: true, minDevices: 2, tolerance: 1 },
  { name: 'raid6', flag: 1 << 8, copies: 1, parity: 2, striped: true, minDevices: 3, tolerance: 2 },
];

export const STRIPE_LENGTH = 64 * KiB;
const CHUNK_HEADER_SIZE = 48;
const STRIPE_SIZE = 32;
const DEV_EXTENT_SIZE = 48;
export const ChunkField = { SECTOR_SIZE: 40, SUB_STRIPES: 46 } as const;
export const DeviceExtentField = { CHUNK_TREE: 0, CHUNK_OBJECT_ID: 8, CHUNK: 16, LENGTH: 24 } as const;

/** Where one stripe of a chunk lies. */
export interface Stripe {
  readonly deviceId: number;
  readonly offset: number;
  readonly deviceUuid: Uint8Array;
}

/** A range of logical addresses, and the device space behind it. */
export interface Chunk {
  readonly start: number;
  readonly end: number;
  /** A combination of `ChunkType` bits. */
  readonly type: number;
  readonly profile: ProfileLayout;
  readonly stripes: readonly Stripe[];
}

/** The flags of a chunk item and of its block-group item. */
export function chunkFlags(chunk: Chunk): number {
  return chunk.type | chunk.profile.flag;
}

/** The incompatible features that these chunks need. */
export function profileFeatures(chunks: readonly Chunk[]): number {
  const featureOf = ({ parity, copies }: ProfileLayout): number =>
    parity > 0 ? Incompat.RAID56 : copies > 2 ? Incompat.RAID1C34 : 0;
  return chunks.reduce((features, { profile }) => features | featureOf(profile), 0);
}

/** How many stripes' worth of data a chunk with `stripeCount` stripes holds. */
export function dataStripeCount(profile: ProfileLayout, stripeCount: number): number {
  return (stripeCount - profile.parity) / profile.copies;
}

/** The bytes that each stripe takes on its device. */
export function stripeSize(chunk: Chunk): number {
  return (chunk.end - chunk.start) / dataStripeCount(chunk.profile, chunk.stripes.length);
}

export function chunkKey(chunk: Chunk): Key {
  return Key.of(ObjectId.FIRST_FREE, ItemType.CHUNK_ITEM, chunk.start);
}

export function chunkItemSize(stripeCount: number): number {
  return CHUNK_HEADER_SIZE + stripeCount * STRIPE_SIZE;
}

/** The most stripes of a chunk whose item may take `itemSize` bytes. */
export function maxStripes(profile: ProfileLayout, itemSize: number): number {
  // Q tells the data columns apart by the powers of a generator of GF(256), and there are 255 of those.
  return Math.min(Math.floor((itemSize - CHUNK_HEADER_SIZE) / STRIPE_SIZE), profile.parity > 1 ? 257 : Infinity);
}

/** Decodes and checks the chunk item at the front of `bytes`, whose key has the offset `start`. */
export function decodeChunk(start: number, bytes: Uint8Array, sectorSize: number): Chunk {
  const bad = (reason: string): Error => corrupt(`the chunk at ${start} ${reason}`);
  const view = viewOf(bytes);
  const count = bytes.length < CHUNK_HEADER_SIZE ? 0 : view.getUint16(44, true);
  if (count === 0 || chunkItemSize(count) > bytes.length) throw bad('has no stripes, or is cut short');
  const end = start + getU64(view, 0);
  const flags = view.getUint32(24, true);
  const type = flags & ChunkType.MASK;
  const profile = PROFILES.find(({ flag }) => flag === flags - type);
  if (!profile || view.getUint32(28, true) !== 0) throw bad('has an unknown profile');
  if (type === 0 || (type & ChunkType.SYSTEM && type !== ChunkType.SYSTEM)) throw bad('has an invalid type');
  const dataStripes = dataStripeCount(profile, count);
  if (!Number.isInteger(dataStripes) || dataStripes < 1 || (!profile.striped && dataStripes > 1)) {
    throw bad(`has ${count} stripes, which ${profile.name} cannot have`);
  }
  const unit = profile.striped ? STRIPE_LENGTH * dataStripes : sectorSize;
  if (start < 0 || end <= start || !Number.isSafeInteger(end) || start % sectorSize || (end - start) % unit) {
    throw bad('has an invalid start or length');
  }
  if (getU64(view, 16) !== STRIPE_LENGTH) throw bad('has a stripe length other than 64 KiB');
  const stripes = Array.from({ length: count }, (_, index) => {
    const at = chunkItemSize(index);
    const deviceUuid = copyOf(bytes, at + 16, at + 16 + UUID_SIZE);
    return { deviceId: getU64(view, at), offset: getU64(view, at + 8), deviceUuid };
  });
  if (stripes.some(({ offset }) => offset % 512 !== 0)) throw bad('has a misaligned stripe');
  return { start, end, type, profile, stripes };
}

export function encodeChunk(chunk: Chunk, sectorSize: number): Uint8Array {
  const bytes = new Uint8Array(chunkItemSize(chunk.stripes.length));
  const view = viewOf(bytes);
  set64(view, 0, chunk.end - chunk.start);
  set64(view, 8, ObjectId.EXTENT_TREE);
  set64(view, 16, STRIPE_LENGTH);
  set64(view, 24, chunkFlags(chunk));
  view.setUint32(32, STRIPE_LENGTH, true);
  view.setUint32(36, STRIPE_LENGTH, true);
  view.setUint32(ChunkField.SECTOR_SIZE, sectorSize, true);
  view.setUint16(44, chunk.stripes.length, true);
  view.setUint16(ChunkField.SUB_STRIPES, chunk.profile.name === 'raid10' ? 2 : 1, true);
  chunk.stripes.forEach((stripe, index) => {
    const at = chunkItemSize(index);
    set64(view, at, stripe.deviceId);
    set64(view, at + 8, stripe.offset);
    bytes.set(stripe.deviceUuid, at + 16);
  });
  return bytes;
}

export function deviceExtentKey(stripe: Stripe): Key {
  return Key.of(stripe.deviceId, ItemType.DEV_EXTENT, stripe.offset);
}

/** The item that leads from a stripe's device space back to its chunk. */
export function encodeDeviceExtent(chunk: Chunk, chunkTreeUuid: Uint8Array): Uint8Array {
  const bytes = new Uint8Array(DEV_EXTENT_SIZE);
  const view = viewOf(bytes);
  set64(view, DeviceExtentField.CHUNK_TREE, ObjectId.CHUNK_TREE);
  set64(view, DeviceExtentField.CHUNK_OBJECT_ID, ObjectId.FIRST_FREE);
  set64(view, DeviceExtentField.CHUNK, chunk.start);
  set64(view, DeviceExtentField.LENGTH, stripeSize(chunk));
  bytes.set(chunkTreeUuid, 32);
  return bytes;
}
