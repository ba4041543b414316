// Reading and writing compressed extents as they are stored.

import { allocateBytes } from '#platform';
import { BtrfsError } from '../../base/errors.js';
import { alignUp } from '../../base/size.js';
import { type CompressorName, decompressExtent } from '../../codec/compression.js';
import {
  COMPRESSORS,
  ExtentKind,
  type FileExtent,
  INLINE_HEADER_SIZE,
  MAX_COMPRESSED_EXTENT_BYTES,
  maxInlineBytes,
  plainExtent,
} from '../../format/file-extent.js';
import { InodeFlag } from '../../format/inode-item.js';
import { insertChecksums } from '../../space/checksum-tree.js';
import { DONE, ready, type Task } from '../../task/task.js';
import type { Access, Handle } from '../../transaction/access.js';
import { writeIfWritable } from '../../transaction/write-if-writable.js';
import { Cursor } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import { canCompress, useCompressor } from '../inode/compression-property.js';
import type { Inode } from '../inode/inode.js';
import { saveModified } from '../inode/storage.js';
import { allocateReserved, ExtentWriter } from './extent-writer.js';
import { dropExtents, forEachExtent, holdsData, insertExtent, type PlacedExtent } from './extents.js';
import { replaceWithInline } from './inline.js';
import { ReadPlan } from './read-plan.js';
import { type InodeFinder, inspectFile } from './read.js';
import type { DataChange, DataState, DataWriter } from './state.js';
import { growFile, reserveForGrowth } from './truncate.js';
import { requireFileSize, reserveForData, type Sector, storeSector, writeData } from './write.js';

const ENCODED_ITEMS = 2;

/** A range of a file, in the form in which it is stored. @public */
export interface EncodedData {
  /** A compressed stream in btrfs's framing, which zeros may follow; or the file's bytes. */
  data: Uint8Array;
  /** The compressor of `data`, if it has one. */
  compression: CompressorName | 'none';
  /** How many bytes of the file it stands for. */
  length: number;
  /** How many bytes `data` decodes to: at most 128 KiB. */
  decodedLength: number;
  /** Where the file's bytes start among those. */
  decodedOffset: number;
  /** The sector size of the volume that it comes from, which LZO's framing depends on. */
  sectorSize: number;
}

/** Reads what is stored from `position` on: one compressed extent, or up to 128 KiB of anything else. */
export function* readEncoded<S extends DataState>(
  access: Access<S>,
  find: InodeFinder<S>,
  position: number,
): Task<EncodedData | undefined> {
  if (yield* inspectFile(access, find, position, Infinity, (inode) => ready(isPending(inode)))) {
    yield* writeIfWritable(access, (writer) => flushFound(writer, find));
  }
  const end = position + MAX_COMPRESSED_EXTENT_BYTES;
  const planIt = (inode: Inode): Task<EncodedRead> => planRead(inode, position);
  return (yield* inspectFile(access, find, position, end, planIt, ({ plan }) => plan?.run() ?? DONE)).encoded;
}

interface EncodedRead {
  readonly encoded?: EncodedData;
  readonly plan?: ReadPlan;
}

function isPending(inode: Inode): boolean {
  return inode.subvolume.pending.has(inode.id);
}

function* flushFound<S extends DataState>(writer: Handle<S>, find: InodeFinder<S>): Task<void> {
  yield* writer.state.writeback.flushFile(writer, yield* find(writer.state));
}

function* planRead(inode: Inode, position: number): Task<EncodedRead> {
  inode.requireFile();
  const limit = Math.min(inode.size, position + MAX_COMPRESSED_EXTENT_BYTES);
  if (position >= limit) return {};
  const { sectorSize } = inode.subvolume.state.superblock;
  const cursor = new Cursor(inode.subvolume.tree);
  // Data that was written since the flush lies over the extents.
  const placed = isPending(inode) ? undefined : yield* findCompressed(cursor, inode, position, limit);
  if (!placed || placed.start > position) {
    const length = (placed?.start ?? limit) - position;
    const data = allocateBytes(length);
    const encoded = {
      data,
      compression: 'none' as const,
      length,
      decodedLength: length,
      decodedOffset: 0,
      sectorSize,
    };
    return { encoded, plan: yield* ReadPlan.make(inode, data, position) };
  }
  const { extent } = placed;
  const inline = extent.kind === ExtentKind.INLINE;
  const encoded = {
    data: allocateBytes(inline ? cursor.dataSize - INLINE_HEADER_SIZE : extent.diskBytes),
    compression: COMPRESSORS[extent.compression] as CompressorName,
    length: Math.min(placed.end, limit) - position,
    decodedLength: extent.ramBytes,
    decodedOffset: extent.offset + (position - placed.start),
    sectorSize,
  };
  if (inline) encoded.data.set(cursor.data.subarray(INLINE_HEADER_SIZE));
  return { encoded, plan: inline ? undefined : yield* ReadPlan.makeStored(inode, encoded.data, extent.address) };
}

function* findCompressed(cursor: Cursor, inode: Inode, start: number, end: number): Task<PlacedExtent | undefined> {
  let found: PlacedExtent | undefined;
  yield* forEachExtent(cursor, inode.id, start, end, (placed) => {
    if (placed.extent.compression !== 0 && holdsData(placed.extent)) found = placed;
    return !found;
  });
  return found;
}

function requireValid({ data, compression, length, decodedLength, decodedOffset }: EncodedData): void {
  if (length === 0 || data.length === 0) throw new BtrfsError('EINVAL', 'encoded data cannot be empty');
  if (decodedOffset + length > (compression === 'none' ? data.length : decodedLength)) {
    throw new BtrfsError('EINVAL', "the file's range reaches past the end of the decoded data");
  }
  if (compression !== 'none' && Math.max(data.length, decodedLength) > MAX_COMPRESSED_EXTENT_BYTES) {
    throw new BtrfsError('EINVAL', `a compressed extent has at most ${MAX_COMPRESSED_EXTENT_BYTES} bytes`);
  }
}

/** Writes encoded data at `position`. Where it cannot be stored as it is, it is decoded and written like any other. */
export function* writeEncoded(writer: DataWriter, inode: Inode, position: number, encoded: EncodedData): Task<void> {
  const { compression, length, decodedOffset } = encoded;
  requireValid(encoded);
  requireFileSize(position + length);
  let { data } = encoded;
  if (compression !== 'none') {
    if (fits(inode, position, encoded) && (yield* store(writer, inode, position, encoded, compression))) return;
    data = new Uint8Array(encoded.decodedLength);
    decompressExtent(compression, encoded.data, data, encoded.sectorSize);
  }
  yield* writeData(writer, inode, position, data.subarray(decodedOffset, decodedOffset + length));
}

function fits(inode: Inode, position: number, encoded: EncodedData): boolean {
  const { sectorSize } = inode.subvolume.state.superblock;
  if (!canCompress(inode)) return false;
  if (encoded.compression === 'lzo' && encoded.sectorSize !== sectorSize) return false;
  if (position % sectorSize !== 0 || encoded.decodedOffset % sectorSize !== 0) return false;
  return encoded.length % sectorSize === 0 || position + encoded.length >= inode.size;
}

/** Tells whether the data could be stored: that must save space, and needs it in one piece. */
function* store(
  writer: DataWriter,
  inode: Inode,
  position: number,
  encoded: EncodedData,
  name: CompressorName,
): Task<boolean> {
  const { writeback, superblock } = writer.state;
  const { sectorSize, nodeSize } = superblock;
  const { data, length, decodedLength } = encoded;
  const compression = COMPRESSORS.indexOf(name);
  const whole = position === 0 && length === decodedLength && length >= inode.size && length <= sectorSize;
  const inline =
    whole &&
    data.length <= Math.min(length - 1, maxInlineBytes(sectorSize, nodeSize)) &&
    !inode.has(InodeFlag.PREALLOC);
  const diskBytes = inline ? 0 : alignUp(data.length, sectorSize);
  const ramBytes = alignUp(decodedLength, sectorSize);
  if (diskBytes >= ramBytes) return false;

  yield* writeback.awaitWriteback(writer, inode);
  let tail: Sector | undefined;
  if (position >= inode.size && position > 0) tail = yield* reserveForGrowth(writer, inode, diskBytes, ENCODED_ITEMS);
  else yield* reserveForData(writer, inode, diskBytes, diskBytes, ENCODED_ITEMS);
  const address = inline ? 0 : yield* writer.upkeep((change) => writeSectors(change, data, diskBytes));
  if (address === undefined) return false;
  const extent = plainExtent(writer.generation, ExtentKind.REGULAR, address, alignUp(length, sectorSize));
  Object.assign(extent, { compression, diskBytes, ramBytes, offset: encoded.decodedOffset });
  yield* writer.change((change) => record(change, inode, position, encoded, extent, tail));
  return true;
}

/** An `extent` without an address stands for an inline one. */
function* record(
  change: DataChange,
  inode: Inode,
  position: number,
  { data, length }: EncodedData,
  extent: FileExtent,
  tail: Sector | undefined,
): Task<void> {
  const { compression } = extent;
  const end = position + extent.length;
  if (tail) storeSector(change, inode, tail);
  if (position > inode.size) yield* growFile(change, inode, position);
  yield* change.state.writeback.discard(change, inode, position, end);
  if (extent.address === 0) yield* replaceWithInline(change, inode, { bytes: data, compression, length });
  else {
    yield* dropExtents(change, inode, position, end);
    yield* insertExtent(change, inode, position, extent, true);
    useCompressor(change, COMPRESSORS[compression] as CompressorName);
  }
  inode.item.size = Math.max(inode.size, position + length);
  yield* saveModified(change, inode);
}

/** Writes data to new space, and records its checksums. Gives the address, unless no piece is large enough. */
function* writeSectors(change: DataChange, data: Uint8Array, diskBytes: number): Task<number | undefined> {
  const { state, space, reservation } = change;
  const padded = new Uint8Array(diskBytes);
  padded.set(data);
  const out = new ExtentWriter(state, space, (length, least) => allocateReserved(space, reservation, length, least));
  const placed = yield* out.placeCompressed(padded, undefined, diskBytes);
  if (!placed?.sums) return undefined;
  yield* change.unlocked(out.write());
  yield* insertChecksums(new Editor(space.trees.checksum), placed.extent.address, placed.sums);
  return placed.extent.address;
}
