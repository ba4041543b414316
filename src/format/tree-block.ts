import type { Checksum } from '../codec/checksum/checksum.js';
import { crc32cRaw, crc32cZeros } from '../codec/checksum/crc32c.js';
import { storeWord } from '../codec/words.js';

/** Offsets in the header of a tree block. */
export const Header = {
  FSID: 32,
  ADDRESS: 48,
  FLAGS: 56,
  BACKREF_REVISION: 63,
  CHUNK_TREE_UUID: 64,
  GENERATION: 80,
  OWNER: 88,
  COUNT: 96,
  LEVEL: 100,
} as const;

export const HeaderFlag = { WRITTEN: 1, RELOC: 2 } as const;
export const MIXED_BACKREF_REVISION = 1;
export const HEADER_SIZE = 101;
/** A leaf's entry: a key, then the offset and the size of the item's data. */
export const ITEM_ENTRY_SIZE = 25;
/** A node's entry: a key, then the address and the generation of the child. */
export const POINTER_ENTRY_SIZE = 33;

/** Tree blocks and superblocks begin with a field of this size, for the checksum of the rest. */
const CHECKSUM_FIELD_SIZE = 32;

/** What a parent, a root item or the superblock knows of a tree block. @public */
export interface BlockPointer {
  /** Its logical address. */
  readonly address: number;
  /** The transaction that wrote it. */
  readonly generation: number;
  /** 0 for a leaf. */
  readonly level: number;
}

/** The most data that one item can have. */
export function maxItemSize(nodeSize: number): number {
  return nodeSize - HEADER_SIZE - ITEM_ENTRY_SIZE;
}

/** Fewer are read faster than they are skipped. */
const FEWEST_SKIPPED_ZEROS = 4096;

/** Fills in the checksum of a tree block or superblock. */
export function writeChecksum(block: Uint8Array, checksum: Checksum): void {
  checksum.digest(block, CHECKSUM_FIELD_SIZE, block.length, block, 0);
}

/** Clears `[from, to)` of a block and fills in its checksum. CRC32C need not read those zeros. */
export function writeChecksumAroundZeros(block: Uint8Array, checksum: Checksum, from: number, to: number): void {
  block.fill(0, from, to);
  if (checksum.name !== 'crc32c' || to - from < FEWEST_SKIPPED_ZEROS) return writeChecksum(block, checksum);
  const head = crc32cRaw(-1, block, CHECKSUM_FIELD_SIZE, from);
  storeWord(block, 0, ~crc32cRaw(crc32cZeros(head, to - from), block, to, block.length));
}

const digest = new Uint8Array(CHECKSUM_FIELD_SIZE);

/** Whether a tree block or superblock has the right checksum. */
export function checksumMatches(block: Uint8Array, checksum: Checksum): boolean {
  checksum.digest(block, CHECKSUM_FIELD_SIZE, block.length, digest, 0);
  for (let i = 0; i < checksum.size; i++) if (digest[i] !== block[i]) return false;
  return true;
}
