// The calls on an open file. `FileHandle` documents them, and drives them with promises.

import { allocateBytes } from '#platform';
import { concatBytes } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { truncateFile } from '../../files/data/truncate.js';
import type { Inode } from '../../files/inode/inode.js';
import type { Writer } from '../../files/state.js';
import { InodeFlag } from '../../format/inode-item.js';
import { type Loaded, OnDemand } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import { modeChange, ownerChange, timesChange } from '../arguments/changes.js';
import { type TextEncoding, toEncoding } from '../arguments/encodings.js';
import { toPart, toPosition, toViews, type TransferOptions } from '../arguments/transfers.js';
import {
  type Time,
  toBoolean,
  toBytes,
  toEncodingOptions,
  toInteger,
  toOptions,
  toSize,
  wrongValue,
} from '../arguments/values.js';
import type { OpenFile } from './open-file.js';
import { type BigIntStats, type Stats, statsMaker } from './stats.js';
import { type FileData, toWriting, type WriteFileOptions, writeOn } from './whole-file.js';

/** The code that preallocates, punches holes and zeroes ranges. */
export const fallocateCode = new OnDemand(() => import('../../files/data/allocate.js'));

/** The code that finds data and holes. */
export const seekCode = new OnDemand(() => import('../../files/data/seek.js'));

export { readEncoded, writeEncoded } from './encoded.js';
export { readRest as readFile } from './whole-file.js';

const DEFAULT_READ_BYTES = 16_384;

/** Reads into a part of a buffer, or into a new one. */
export function* read(
  file: OpenFile,
  buffer?: ArrayBufferView | (TransferOptions & { buffer?: ArrayBufferView }),
  offset?: TransferOptions | number | null,
  length?: number | null,
  position?: number | bigint | null,
): Task<{ bytesRead: number; buffer: ArrayBufferView }> {
  if (!ArrayBuffer.isView(buffer)) {
    const options = toOptions(buffer);
    [buffer, offset] = [options.buffer ?? allocateBytes(DEFAULT_READ_BYTES).fill(0), options];
  }
  if (typeof offset === 'object' && offset !== null) ({ offset, length, position } = offset);
  if (length && buffer.byteLength === 0) throw wrongValue('buffer', 'large enough to read into', buffer);
  const part = toPart(buffer, offset, length);
  const into = (count: number): Uint8Array => (count === part.length ? part : part.subarray(0, count));
  file.requireOpen('read');
  if (part.length === 0) return { bytesRead: 0, buffer };
  return { bytesRead: (yield* file.read(toPosition(position), part.length, into)).length, buffer };
}

/** Writes a part of a buffer, or text. */
export function* write(
  file: OpenFile,
  buffer: ArrayBufferView | string,
  offset?: TransferOptions | number | bigint | null,
  length?: number | TextEncoding | null,
  position?: unknown,
): Task<{ bytesWritten: number; buffer: ArrayBufferView | string }> {
  if (typeof buffer === 'string') position = offset;
  else if (typeof offset === 'object' && offset !== null) ({ offset, length, position } = offset);
  const data = typeof buffer === 'string' ? toBytes(buffer, toEncoding(length)) : toPart(buffer, offset, length);
  file.requireOpen('write');
  if (data.length > 0 || typeof buffer === 'string') yield* file.write(toPosition(position), data);
  return { bytesWritten: data.length, buffer };
}

/** Fills several buffers with one read. */
export function* readv<T extends readonly ArrayBufferView[]>(
  file: OpenFile,
  buffers: T,
  position?: number | bigint | null,
): Task<{ bytesRead: number; buffers: T }> {
  const views = toViews(buffers);
  const total = views.reduce((sum, view) => sum + view.length, 0);
  const data = yield* file.read(toPosition(position), total, allocateBytes);
  let at = 0;
  for (const view of views) view.set(data.subarray(at, (at += view.length)));
  return { bytesRead: data.length, buffers };
}

/** Writes several buffers as one. */
export function* writev<T extends readonly ArrayBufferView[]>(
  file: OpenFile,
  buffers: T,
  position?: number | bigint | null,
): Task<{ bytesWritten: number; buffers: T }> {
  const data = concatBytes(toViews(buffers));
  file.requireOpen('writev');
  if (buffers.length > 0) yield* file.write(toPosition(position), data);
  return { bytesWritten: data.length, buffers };
}

/** Writes at the file's position. */
export function* writeFile(
  file: OpenFile,
  data: FileData,
  options?: WriteFileOptions | TextEncoding | null,
): Task<void> {
  yield* writeOn(file, toWriting(data, toEncodingOptions(options)));
}

/** Sets the size. */
export function* truncate(file: OpenFile, size?: number): Task<void> {
  const length = toSize(size);
  yield* file.change('ftruncate', (writer, inode) => {
    file.requireWritable('EINVAL');
    inode.requireChangeable(InodeFlag.APPEND);
    return truncateFile(writer, inode, length);
  });
}

function* fallocate(
  file: OpenFile,
  offset: number,
  length: number,
  forbiddenFlags: number | undefined,
  work: (code: Loaded<typeof fallocateCode>, writer: Writer, inode: Inode) => Task<void>,
): Task<void> {
  toInteger(offset, 'offset');
  toInteger(length, 'length');
  yield* file.change('fallocate', (writer, inode) => {
    if (length === 0) throw new BtrfsError('EINVAL', 'the range is empty');
    file.requireWritable();
    inode.requireChangeable(forbiddenFlags);
    return fallocateCode.use((code) => work(code, writer, inode));
  });
}

/** Gives the holes in a range space of their own. */
export function* allocate(
  file: OpenFile,
  offset: number,
  length: number,
  options?: { keepSize?: boolean },
): Task<void> {
  const keepSize = toBoolean(toOptions(options).keepSize, 'keepSize');
  yield* fallocate(file, offset, length, InodeFlag.IMMUTABLE, (code, writer, inode) =>
    code.preallocate(writer, inode, offset, length, keepSize),
  );
}

/** Frees a range. */
export function punchHole(file: OpenFile, offset: number, length: number): Task<void> {
  return fallocate(file, offset, length, undefined, (code, writer, inode) =>
    code.punchHole(writer, inode, offset, length),
  );
}

/** Makes a range read as zeros, with space of its own. */
export function* zeroRange(
  file: OpenFile,
  offset: number,
  length: number,
  options?: { keepSize?: boolean },
): Task<void> {
  const keepSize = toBoolean(toOptions(options).keepSize, 'keepSize');
  yield* fallocate(file, offset, length, undefined, (code, writer, inode) =>
    code.zeroRange(writer, inode, offset, length, keepSize),
  );
}

/** The offset of the next data or hole. */
export function* seek(file: OpenFile, offset: number, whence: 'data' | 'hole'): Task<number> {
  toInteger(offset, 'offset');
  if (whence !== 'data' && whence !== 'hole') throw wrongValue('whence', "'data' or 'hole'", whence);
  return yield* file.inspect('lseek', (inode) => {
    inode.requireFile();
    return seekCode.use(({ seekInFile }) => seekInFile(inode, offset, whence));
  });
}

/** The file's attributes. */
export function stat(file: OpenFile, options?: { bigint?: boolean }): Task<Stats | BigIntStats> {
  return file.inspect('fstat', statsMaker(options));
}

/** Sets the permissions. */
export function* chmod(file: OpenFile, mode: number | string): Task<void> {
  yield* file.change('fchmod', modeChange(mode));
}

/** Sets the owner and group. */
export function* chown(file: OpenFile, uid: number, gid: number): Task<void> {
  yield* file.change('fchown', ownerChange(uid, gid));
}

/** Sets the times of access and modification. */
export function* utimes(file: OpenFile, atime: Time, mtime: Time): Task<void> {
  yield* file.change('futime', timesChange(atime, mtime, file.context.mount.environment.now()));
}

/** Makes the file durable. */
export function sync(file: OpenFile): Task<void> {
  return file.sync('fsync');
}

/** The same, under another name in errors. */
export function datasync(file: OpenFile): Task<void> {
  return file.sync('fdatasync');
}
