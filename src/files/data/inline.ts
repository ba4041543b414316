import { copyOf } from '../../base/bytes.js';
import { compressExtent, type Compression, decompressExtent } from '../../codec/compression.js';
import { looksCompressible } from '../../codec/heuristic.js';
import {
  COMPRESSORS,
  ExtentKind,
  INLINE_HEADER_SIZE,
  maxInlineBytes,
  plainExtent,
  readFileExtent,
  writeFileExtent,
} from '../../format/file-extent.js';
import { InodeFlag } from '../../format/inode-item.js';
import type { Superblock } from '../../format/superblock.js';
import type { Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import { chooseCompression, mayCompress, useCompressor } from '../inode/compression-property.js';
import type { Inode, InodeChange, Subvolume } from '../inode/inode.js';
import { dropExtents, fileExtentKey } from './extents.js';

/** Linux's default: larger items would leave leaves half empty. */
const USUAL_INLINE_LIMIT = 2048;
/** Below this, compression saves too little to be worth its time. */
const SMALLEST_COMPRESSED = 128;

/** The contents of an inline extent. */
export interface InlineData {
  /** As stored. */
  readonly bytes: Uint8Array;
  readonly compression: number;
  /** Once decompressed. */
  readonly length: number;
}

function tryCompress(
  compression: Compression,
  data: Uint8Array,
  limit: number,
  volume: Superblock,
): InlineData | undefined {
  const output = new Uint8Array(Math.min(limit, data.length - 1));
  const size = compressExtent(compression, data, output, volume.sectorSize);
  if (size < 0) return undefined;
  return { bytes: output.subarray(0, size), compression: COMPRESSORS.indexOf(compression.name), length: data.length };
}

function inlineLimit({ sectorSize, nodeSize }: Superblock): number {
  return Math.min(USUAL_INLINE_LIMIT, maxInlineBytes(sectorSize, nodeSize));
}

/** The inline form of a whole file, if it is to have one. */
export function* encodeInline(inode: Inode, data: Uint8Array): Task<InlineData | undefined> {
  const { superblock } = inode.subvolume.state;
  if (data.length === 0 || data.length > superblock.sectorSize || inode.has(InodeFlag.PREALLOC)) return undefined;
  const limit = inlineLimit(superblock);
  const choice = data.length >= SMALLEST_COMPRESSED && mayCompress(inode) ? yield* chooseCompression(inode) : undefined;
  const compressed =
    choice && (choice.force || looksCompressible(data)) ? tryCompress(choice, data, limit, superblock) : undefined;
  return compressed ?? (data.length <= limit ? { bytes: data, compression: 0, length: data.length } : undefined);
}

/** Whether a whole file of this size is inline whatever it holds, and so needs no data space. */
export function alwaysInline(superblock: Superblock, size: number): boolean {
  return size <= inlineLimit(superblock);
}

/** Adds the inline extent of a file that has no item at offset 0. */
export function* insertInline(
  change: InodeChange,
  inode: Inode,
  { bytes, compression, length }: InlineData,
): Task<void> {
  const editor = new Editor(inode.subvolume.tree);
  change.state.logNotes.noteExtents(inode, change.generation, 0, change.state.superblock.sectorSize);
  yield* editor.insert(fileExtentKey(inode.id, 0), INLINE_HEADER_SIZE + bytes.length);
  const extent = plainExtent(change.generation, ExtentKind.INLINE, 0, length);
  extent.compression = compression;
  writeFileExtent(editor.dirtyLeaf.view, editor.dataAt, extent);
  editor.dirtyLeaf.bytes.set(bytes, editor.dataAt + INLINE_HEADER_SIZE);
  inode.item.nbytes += length;
  const compressor = COMPRESSORS[compression];
  if (compressor) useCompressor(change, compressor);
}

/** The file data of the inline extent that the cursor is on. Unless it was compressed, it is the cache's memory. */
export function inlineDataAt(cursor: Cursor): Uint8Array {
  const { leaf, dataAt } = cursor;
  const stored = leaf.bytes.subarray(dataAt + INLINE_HEADER_SIZE, dataAt + cursor.dataSize);
  const { compression, ramBytes } = readFileExtent(leaf.view, dataAt);
  const compressor = COMPRESSORS[compression];
  if (!compressor) return stored;
  const data = new Uint8Array(ramBytes);
  decompressExtent(compressor, stored, data, cursor.tree.store.volume.superblock.sectorSize);
  return data;
}

function* seekInline(cursor: Cursor, inode: number): Task<boolean> {
  const found = yield* cursor.seek(fileExtentKey(inode, 0));
  return found && readFileExtent(cursor.leaf.view, cursor.dataAt).kind === ExtentKind.INLINE;
}

/** A copy of a file's inline data, if it has any. */
export function* readInline(subvolume: Subvolume, inode: number): Task<Uint8Array | undefined> {
  const cursor = new Cursor(subvolume.tree);
  return (yield* seekInline(cursor, inode)) ? copyOf(inlineDataAt(cursor)) : undefined;
}

/** What an inline extent becomes when its file is cut to `size` bytes; nothing if there is none to cut. */
export function* shortenInline(inode: Inode, size: number): Task<InlineData | undefined> {
  const { superblock } = inode.subvolume.state;
  const cursor = new Cursor(inode.subvolume.tree);
  if (size === 0 || size >= superblock.sectorSize || !(yield* seekInline(cursor, inode.id))) return undefined;
  const { compression, ramBytes } = readFileExtent(cursor.leaf.view, cursor.dataAt);
  if (ramBytes <= size) return undefined;
  const data = copyOf(inlineDataAt(cursor), 0, size);
  const limit = maxInlineBytes(superblock.sectorSize, superblock.nodeSize);
  const name = COMPRESSORS[compression];
  const compressed = name && tryCompress({ name, level: 1 }, data, limit, superblock);
  if (compressed) return compressed;
  // Failing both, the stream stays as it is: readers cut one that decodes to more than its item says.
  return size <= limit
    ? { bytes: data, compression: 0, length: size }
    : { bytes: copyOf(cursor.data, INLINE_HEADER_SIZE), compression, length: size };
}

/** Makes an inline extent the file's first sector. */
export function* replaceWithInline(change: InodeChange, inode: Inode, inline: InlineData): Task<void> {
  yield* dropExtents(change, inode, 0, change.state.superblock.sectorSize);
  yield* insertInline(change, inode, inline);
}
