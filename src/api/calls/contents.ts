import { hasCode } from '../../base/errors.js';
import { readData } from '../../files/data/read.js';
import { truncateFile } from '../../files/data/truncate.js';
import { changesOnOpen } from '../../files/directory/open.js';
import type { Inode } from '../../files/inode/inode.js';
import { openExisting, openFile, writeFile as storeFile } from '../../files/path/operations.js';
import type { FileState, Writer } from '../../files/state.js';
import { syncFile } from '../../procedures/open-files.js';
import { unlessAborted } from '../../task/concurrency.js';
import type { Task } from '../../task/task.js';
import { type Bytes, type TextEncoding, toEncoding } from '../arguments/encodings.js';
import { type OpenFlags, toOpenFlags } from '../arguments/open-flags.js';
import { type Path, requireLive, toEncodingOptions, toMode, toPath, toSize } from '../arguments/values.js';
import { call, changeAt, type Context, inCall } from '../context.js';
import * as fileCalls from '../handles/file-calls.js';
import { FileHandle } from '../handles/file-handle.js';
import { OpenFile } from '../handles/open-file.js';
import {
  allocateWhole,
  deliver,
  type FileData,
  heedSignal,
  type ReadFileOptions,
  readRest,
  toWriting,
  type WriteFileOptions,
  writeOn,
  type Writing,
} from '../handles/whole-file.js';

/** The calls of `node:fs/promises` that open, read and write files. @public */
export interface ContentCalls {
  /** Opens a file or directory. `flags` are `'r'` by default, and `mode` is for a new file. */
  open(path: Path, flags?: string | number, mode?: number | string): Promise<FileHandle>;
  /** The bytes of a file, as one moment saw them. */
  readFile(path: Path | FileHandle, options?: (ReadFileOptions & { encoding?: null }) | null): Promise<Bytes>;
  /** The text of a file. */
  readFile(
    path: Path | FileHandle,
    options: (ReadFileOptions & { encoding: TextEncoding }) | TextEncoding,
  ): Promise<string>;
  /** Either, as the options say. */
  readFile(path: Path | FileHandle, options?: ReadFileOptions | TextEncoding | null): Promise<string | Bytes>;
  /** Replaces the contents of a file. Unless `data` is a stream, that is one change: if it fails, the old ones stay. */
  writeFile(path: Path | FileHandle, data: FileData, options?: WriteFileOptions | TextEncoding | null): Promise<void>;
  /** Adds to the end of a file, which is made if need be. */
  appendFile(path: Path | FileHandle, data: FileData, options?: WriteFileOptions | TextEncoding | null): Promise<void>;
  /** Sets the size of a file: to 0 by default. */
  truncate(path: Path, size?: number): Promise<void>;
}

const UPDATING = toOpenFlags('r+');

/** Runs `work` on a file that is open meanwhile. */
export function* withOpenFile<T>(
  context: Context,
  path: string,
  flags: OpenFlags,
  mode: number | undefined,
  work: (file: OpenFile) => Task<T>,
  signal?: AbortSignal,
): Task<T> {
  const file = yield* call('open', path, () => OpenFile.open(context, path, flags, mode, signal));
  try {
    return yield* work(file);
  } finally {
    yield* file.close();
  }
}

/** What `open` opens, for a driver to wrap. */
export function* openPath(
  context: Context,
  given: Path,
  givenFlags?: string | number,
  givenMode?: number | string,
): Task<OpenFile> {
  const path = toPath(given);
  const flags = toOpenFlags(givenFlags);
  const mode = toMode(givenMode, 0o666);
  return yield* call('open', path, () => OpenFile.open(context, path, flags, mode));
}

/** See {@link ContentCalls.open}. */
export function* open(context: Context, path: Path, flags?: string | number, mode?: number | string): Task<FileHandle> {
  return new FileHandle(yield* openPath(context, path, flags, mode));
}

/** A handle may be another mount's, whose tasks only its own scheduler may drive. */
function onHandle<T>({ mount }: Context, handle: FileHandle, work: (file: OpenFile) => Task<T>): Task<T> {
  const file = FileHandle.fileOf(handle);
  return file.scheduler === mount.scheduler ? work(file) : file.scheduler.spawn(work(file));
}

/** See {@link ContentCalls.readFile}. */
export function* readFile(
  context: Context,
  target: Path | FileHandle,
  given?: ReadFileOptions | TextEncoding | null,
): Task<string | Bytes> {
  if (target instanceof FileHandle) return yield* onHandle(context, target, (file) => readRest(file, given));
  const options = toEncodingOptions(given);
  const encoding = toEncoding(options.encoding);
  const { signal } = options;
  requireLive(signal);
  const path = toPath(target);
  const flags = toOpenFlags(options.flag || 'r');
  if (changesOnOpen(flags)) {
    return yield* withOpenFile(context, path, flags, undefined, (file) => readRest(file, options), signal);
  }
  const find = (state: FileState): Task<Inode> => openExisting(state, path, flags);
  try {
    const data = yield* unlessAborted(readData(context.access, find, 0, Infinity, allocateWhole), signal);
    if (signal) yield* heedSignal(signal);
    return deliver(data, encoding);
  } catch (error) {
    throw inCall(error, { syscall: hasCode(error, 'EISDIR') || hasCode(error, 'EIO') ? 'read' : 'open', path });
  }
}

function* unlessSignalled<T>(signal: AbortSignal, writer: Writer, work: (writer: Writer) => Task<T>): Task<T> {
  yield* heedSignal(signal);
  return yield* work(writer);
}

/** The file is held open, so that it is still there to be made durable if its name goes meanwhile. */
function* writeDurably(
  context: Context,
  flags: OpenFlags,
  writing: Writing,
  work: (writer: Writer) => Task<Inode>,
): Task<void> {
  const { access, mount } = context;
  const file = yield* access.write((writer) => OpenFile.of(context, work(writer), flags), writing);
  try {
    yield* syncFile(mount.transactions, access, file.id, writing.signal);
  } finally {
    yield* file.close();
  }
}

function* writeWhole(
  context: Context,
  defaultFlag: string,
  target: Path | FileHandle,
  data: FileData,
  given: WriteFileOptions | TextEncoding | null | undefined,
): Task<void> {
  if (target instanceof FileHandle)
    return yield* onHandle(context, target, (file) => fileCalls.writeFile(file, data, given));
  const options = toEncodingOptions(given);
  const writing = toWriting(data, options);
  const path = toPath(target);
  const flags = toOpenFlags(options.flag || defaultFlag);
  const mode = toMode(options.mode, 0o666);
  const { data: bytes, signal } = writing;
  if (!(bytes instanceof Uint8Array) || !flags.write) {
    return yield* withOpenFile(context, path, flags, mode, (file) => writeOn(file, writing), signal);
  }
  const write = (writer: Writer): Task<Inode> => storeFile(writer, path, bytes, flags, mode);
  const work = signal ? (writer: Writer) => unlessSignalled(signal, writer, write) : write;
  try {
    if (writing.flush || flags.sync) yield* writeDurably(context, flags, writing, work);
    else yield* context.access.write(work, writing);
  } catch (error) {
    throw inCall(error, { syscall: 'open', path });
  }
}

/** See {@link ContentCalls.writeFile}. */
export function writeFile(
  context: Context,
  target: Path | FileHandle,
  data: FileData,
  options?: WriteFileOptions | TextEncoding | null,
): Task<void> {
  return writeWhole(context, 'w', target, data, options);
}

/** See {@link ContentCalls.appendFile}. */
export function appendFile(
  context: Context,
  target: Path | FileHandle,
  data: FileData,
  options?: WriteFileOptions | TextEncoding | null,
): Task<void> {
  return writeWhole(context, 'a', target, data, options);
}

function* truncateAt(writer: Writer, path: string, length: number): Task<void> {
  yield* truncateFile(writer, yield* openFile(writer, path, UPDATING, 0), length);
}

/** See {@link ContentCalls.truncate}. */
export function* truncate(context: Context, given: Path, size?: number): Task<void> {
  const length = toSize(size);
  yield* changeAt(context, 'open', given, (writer, path) => truncateAt(writer, path, length));
}
