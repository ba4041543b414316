import { hasCode } from '../../base/errors.js';
import { readData } from '../../files/data/read.js';
import { truncateFile } from '../../files/data/truncate.js';
import { changesOnOpen } from '../../files/directory/open.js';
import type { Inode } from '../../files/inode/inode.js';
import { openExisting, openFile, writeFile as storeFile } from '../../files/path/operations.js';
import type { FileState, Writer } from '../../files/state.js';
import { syncFile } from '../../procedures/open-files.js';
import { unlessAborted } from '../../task/concurrency.js';
import { DONE, type Task } from '../../task/task.js';
import { type Bytes, type TextEncoding, toEncoding } from '../arguments/encodings.js';
import { type OpenFlags, toOpenFlags } from '../arguments/open-flags.js';
import { type Path, requireLive, toEncodingOptions, toMode, toPath, toSize } from '../arguments/values.js';
import { call, changeAt, type Context, inCall } from '../context.js';
import { readRest } from '../handles/file-calls.js';
import { OpenFile } from '../handles/open-file.js';
import {
  allocateWhole,
  deliver,
  heedSignal,
  type ReadFileOptions,
  toWriting,
  type WriteFileOptions,
  type Writing,
} from '../handles/whole-file.js';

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

/** The file that `open` gives a descriptor for. */
export function* openPath(
  context: Context,
  given: Path,
  givenFlags?: string | number,
  givenMode?: number | string,
  options?: { signal?: AbortSignal },
): Task<OpenFile> {
  const path = toPath(given);
  const flags = toOpenFlags(givenFlags);
  const mode = toMode(givenMode, 0o666);
  return yield* call('open', path, () => OpenFile.open(context, path, flags, mode, options?.signal));
}

/** The contents of the file at a path. */
export function* readFile(
  context: Context,
  target: Path,
  given?: ReadFileOptions | TextEncoding | null,
): Task<string | Bytes> {
  const options = toEncodingOptions(given);
  const encoding = toEncoding(options.encoding);
  const { signal } = options;
  requireLive(signal);
  const path = toPath(target);
  const flags = toOpenFlags(options.flag || 'r');
  if (changesOnOpen(flags)) {
    const reading = withOpenFile(context, path, flags, undefined, (file) => readRest(file, options), signal);
    return deliver(yield* reading, encoding);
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
  target: Path,
  data: string | ArrayBufferView,
  given: WriteFileOptions | TextEncoding | null | undefined,
): Task<void> {
  const options = toEncodingOptions(given);
  const writing = toWriting(data, options);
  const path = toPath(target);
  const flags = toOpenFlags(options.flag || defaultFlag);
  const mode = toMode(options.mode, 0o666);
  const { signal } = writing;
  const bytes = writing.data as Uint8Array;
  if (!flags.write) {
    // The open has its effects, and then the write is refused.
    const refuse = (file: OpenFile): Task<void> => (bytes.length > 0 ? file.write(undefined, bytes) : DONE);
    return yield* withOpenFile(context, path, flags, mode, refuse, signal);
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

/** Replaces the contents of the file at a path. */
export function writeFile(
  context: Context,
  target: Path,
  data: string | ArrayBufferView,
  options?: WriteFileOptions | TextEncoding | null,
): Task<void> {
  return writeWhole(context, 'w', target, data, options);
}

/** Adds to the end of the file at a path. */
export function appendFile(
  context: Context,
  target: Path,
  data: string | ArrayBufferView,
  options?: WriteFileOptions | TextEncoding | null,
): Task<void> {
  return writeWhole(context, 'a', target, data, options);
}

function* truncateAt(writer: Writer, path: string, length: number): Task<void> {
  yield* truncateFile(writer, yield* openFile(writer, path, UPDATING, 0), length);
}

/** Sets the size of the file at a path. */
export function* truncate(context: Context, given: Path, size?: number): Task<void> {
  const length = toSize(size);
  yield* changeAt(context, 'open', given, (writer, path) => truncateAt(writer, path, length));
}
