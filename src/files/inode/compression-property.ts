// A file's or directory's own choice of compressor is an xattr, and comes with the COMPRESS flag.

import { BtrfsError } from '../../base/errors.js';
import { decodeText, encodeText } from '../../base/text.js';
import { type Compression, type CompressorName, parseCompression } from '../../codec/compression.js';
import { Incompat } from '../../format/features.js';
import { InodeFlag, Mode } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import type { Inode, InodeChange, InodeWriter } from './inode.js';
import { saveChanged } from './storage.js';
import { deleteXattr, probeXattr, readXattr, writeXattr } from './xattr-items.js';

export const COMPRESSION_PROPERTY = 'btrfs.compression';
/** As it is stored. */
export const PROPERTY_NAME = encodeText(COMPRESSION_PROPERTY);
const DEFAULT_COMPRESSION: Compression = { name: 'zlib', level: 3 };

/** How the data of one file is to be compressed. */
export interface CompressionChoice extends Compression {
  /** Whether to try even where the heuristic says no. */
  readonly force: boolean;
  /** Whether the file is to be marked if it will not compress. */
  readonly givesUp: boolean;
}

/** Whether a file's flags allow it compressed extents. */
export function canCompress(inode: Inode): boolean {
  return !inode.has(InodeFlag.NODATACOW | InodeFlag.NODATASUM);
}

function holdsProperty(inode: Inode): boolean {
  return inode.type === Mode.FILE || inode.type === Mode.DIRECTORY;
}

/** Turns on the feature that a compressor's extents need. */
export function useCompressor(change: InodeChange, name: CompressorName): void {
  if (name !== 'zlib') change.running.useFeature(name === 'lzo' ? Incompat.COMPRESS_LZO : Incompat.COMPRESS_ZSTD);
}

/** Whether a file may be compressed at all. It needs no look at the tree, and is false on most volumes. */
export function mayCompress(inode: Inode): boolean {
  const { compression, forceCompression } = inode.subvolume.state.services.settings;
  if (!canCompress(inode) || (inode.has(InodeFlag.NOCOMPRESS) && !forceCompression)) return false;
  return compression !== undefined || inode.has(InodeFlag.COMPRESS);
}

/** The compression for a file's new data, by its flags, its property and the mount's options. */
export function* chooseCompression(inode: Inode): Task<CompressionChoice | undefined> {
  if (!mayCompress(inode)) return undefined;
  const { compression, forceCompression: force } = inode.subvolume.state.services.settings;
  const stored = inode.has(InodeFlag.COMPRESS) ? yield* readXattr(inode, PROPERTY_NAME) : undefined;
  // Linux reads only the start of the value, so it may hold anything after the name.
  const text = stored && /^zstd:-\d+$|^(?:zlib|lzo|zstd)(?::\d+$)?/.exec(decodeText(stored))?.[0];
  const own = text === compression?.name || !text ? undefined : parseCompression(text);
  return { ...(own ?? compression ?? DEFAULT_COMPRESSION), force, givesUp: !force && !text };
}

/** Sets the property to a compressor or to `no`, or with an empty value removes it. */
export function* setCompressionProperty(writer: InodeWriter, inode: Inode, value: Uint8Array): Task<void> {
  const text = decodeText(value).trim().toLowerCase();
  const compression = text === '' ? undefined : parseCompression(text);
  if (text !== '' && !canCompress(inode))
    throw new BtrfsError('EINVAL', 'a nodatacow or nodatasum file is never compressed');
  if (!holdsProperty(inode)) return;
  yield* probeXattr(inode, PROPERTY_NAME);
  yield* writer.reserve(2);
  yield* writer.change((change) => storeProperty(change, inode, text, compression));
}

function* storeProperty(
  change: InodeChange,
  inode: Inode,
  text: string,
  compression: Compression | undefined,
): Task<void> {
  inode.item.flags &= ~(InodeFlag.COMPRESS | InodeFlag.NOCOMPRESS);
  if (text === '') yield* deleteXattr(inode, PROPERTY_NAME);
  else {
    inode.item.flags |= compression ? InodeFlag.COMPRESS : InodeFlag.NOCOMPRESS;
    yield* writeXattr(change, inode, PROPERTY_NAME, encodeText(text));
    if (compression) useCompressor(change, compression.name);
  }
  yield* saveChanged(change, inode);
}

/** Keeps the property in step with a COMPRESS flag that has just been set or cleared. */
export function* followCompressFlag(change: InodeChange, inode: Inode): Task<void> {
  if (!inode.has(InodeFlag.COMPRESS)) return void (yield* deleteXattr(inode, PROPERTY_NAME));
  const { name } = change.state.services.settings.compression ?? DEFAULT_COMPRESSION;
  yield* writeXattr(change, inode, PROPERTY_NAME, encodeText(name));
  useCompressor(change, name);
}

/** Gives a new inode the property of its directory. */
export function* inheritCompression(change: InodeChange, directory: Inode, inode: Inode): Task<void> {
  const value = holdsProperty(inode) && canCompress(inode) ? yield* readXattr(directory, PROPERTY_NAME) : undefined;
  if (value) yield* writeXattr(change, inode, PROPERTY_NAME, value);
}
