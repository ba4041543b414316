import { getU64, set64 } from '../base/bytes.js';
import { MiB } from '../base/size.js';
import { admitLargeNumbers } from '../base/shapes.js';
import { maxItemSize } from './tree-block.js';

export const ExtentKind = { INLINE: 0, REGULAR: 1, PREALLOC: 2 } as const;
/** The compressors, by their number in a file extent item. */
export const COMPRESSORS = [undefined, 'zlib', 'lzo', 'zstd'] as const;

/** Offsets in a file extent item. An inline extent's data starts where the address would be. */
export const FileExtentField = {
  GENERATION: 0,
  RAM_BYTES: 8,
  COMPRESSION: 16,
  ENCRYPTION: 17,
  KIND: 20,
  ADDRESS: 21,
  DISK_BYTES: 29,
  OFFSET: 37,
  LENGTH: 45,
} as const;

export const INLINE_HEADER_SIZE = 21;
export const FILE_EXTENT_SIZE = 53;
export const MAX_EXTENT_BYTES = 128 * MiB;
export { MAX_COMPRESSED_EXTENT_BYTES } from '../codec/staging.js';

/** A range of a file, and where its bytes are. @public */
export interface FileExtent {
  /** The transaction that wrote it. */
  generation: number;
  /** 0 for inline, 1 for regular, 2 for preallocated. */
  kind: number;
  /** 0 for none, then zlib, LZO and zstd. */
  compression: number;
  /** The size of the whole extent once decompressed. */
  ramBytes: number;
  /** The extent's logical address; 0 for a hole or an inline extent. */
  address: number;
  /** The size of the whole extent on disk. */
  diskBytes: number;
  /** Where the file's range starts within the decompressed extent. */
  offset: number;
  /** The length of the file's range. */
  length: number;
}

/** The most bytes that an inline extent can store. */
export function maxInlineBytes(sectorSize: number, nodeSize: number): number {
  return Math.min(sectorSize - 1, maxItemSize(nodeSize) - INLINE_HEADER_SIZE);
}

/** An extent that the file uses in full and that is not compressed. With address 0 it is a hole. */
export function plainExtent(generation: number, kind: number, address: number, length: number): FileExtent {
  const diskBytes = address === 0 ? 0 : length;
  return { generation, kind, compression: 0, ramBytes: length, address, diskBytes, offset: 0, length };
}

admitLargeNumbers(plainExtent(0, 0, 0, 0));

/** Decodes the file extent item at `at`. @public */
export function readFileExtent(view: DataView, at: number): FileExtent {
  const kind = view.getUint8(at + FileExtentField.KIND);
  const inline = kind === ExtentKind.INLINE;
  const ramBytes = getU64(view, at + FileExtentField.RAM_BYTES);
  return {
    generation: getU64(view, at),
    kind,
    compression: view.getUint8(at + FileExtentField.COMPRESSION),
    ramBytes,
    address: inline ? 0 : getU64(view, at + FileExtentField.ADDRESS),
    diskBytes: inline ? 0 : getU64(view, at + FileExtentField.DISK_BYTES),
    offset: inline ? 0 : getU64(view, at + FileExtentField.OFFSET),
    length: inline ? ramBytes : getU64(view, at + FileExtentField.LENGTH),
  };
}

/** Encodes a file extent item, without an inline extent's data. */
export function writeFileExtent(view: DataView, at: number, extent: FileExtent): void {
  set64(view, at, extent.generation);
  set64(view, at + FileExtentField.RAM_BYTES, extent.ramBytes);
  view.setUint32(at + FileExtentField.COMPRESSION, extent.compression, true);
  view.setUint8(at + FileExtentField.KIND, extent.kind);
  if (extent.kind === ExtentKind.INLINE) return;
  set64(view, at + FileExtentField.ADDRESS, extent.address);
  set64(view, at + FileExtentField.DISK_BYTES, extent.diskBytes);
  set64(view, at + FileExtentField.OFFSET, extent.offset);
  set64(view, at + FileExtentField.LENGTH, extent.length);
}

/** The most checksums that leave Linux the room to split their item in two. */
export function splittableChecksums(nodeSize: number, checksumSize: number): number {
  return Math.floor((maxItemSize(nodeSize) - 25) / checksumSize) - 1;
}

/** The most checksums that we put in one item, as Linux does where a page has 4 KiB. */
export function maxChecksumsInItem(nodeSize: number, checksumSize: number): number {
  return Math.min(splittableChecksums(nodeSize, checksumSize), 4096);
}
