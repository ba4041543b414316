import { unlessAborted } from '../../base/abort.js';
import { hasCode, throwIfAborted } from '../../base/errors.js';
import type { MaybePromise } from '../../base/promises.js';
import { readData } from '../../files/data/read.js';
import { truncateFile } from '../../files/data/truncate.js';
import type { Inode } from '../../files/inode/inode.js';
import { changesOnOpen, openExisting, openFile, writeFile } from '../../files/directory/open.js';
import type { FileState, Writer } from '../../files/state.js';
import { type Path, requireLive, toEncodingOptions, toMode, toPath, toSize } from '../arguments/values.js';
import { call, changeAt, type Context, inCall } from '../context.js';
import { type Bytes, type TextEncoding, toEncoding } from '../arguments/encodings.js';
import { FileHandle } from '../handles/file-handle.js';
import {
  allocateWhole,
  deliver,
  type FileData,
  type ReadFileOptions,
  readRest,
  toWriting,
  type WriteFileOptions,
  writeOn,
} from '../handles/whole-file.js';
import { OpenFile } from '../handles/open-file.js';
import { type OpenFlags, toOpenFlags } from '../arguments/open-flags.js';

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
export async function withOpenFile<T>(
  context: Context,
  path: string,
  flags: OpenFlags,
  mode: number | undefined,
  work: (file: OpenFile) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  const file = await call('open', path, () => OpenFile.open(context, path, flags, mode, signal));
  try {
    return await work(file);
  } finally {
    await file.close();
  }
}

export function contentCalls(context: Context): ContentCalls {
  const { access, mount } = context;

  async function readFile(target: Path | FileHandle, given?: ReadFileOptions | TextEncoding | null): Promise<unknown> {
    if (target instanceof FileHandle) return target.readFile(given);
    const options = toEncodingOptions(given);
    const encoding = toEncoding(options.encoding);
    requireLive(options.signal);
    const path = toPath(target);
    const flags = toOpenFlags(options.flag || 'r');
    if (changesOnOpen(flags))
      return withOpenFile(context, path, flags, undefined, (file) => readRest(file, options), options.signal);
    const find = (state: FileState): MaybePromise<Inode> => openExisting(state, path, flags);
    try {
      const reading = readData(access, find, 0, Infinity, allocateWhole);
      return deliver(await unlessAborted(reading, options.signal), encoding, options.signal);
    } catch (error) {
      throw inCall(error, { syscall: hasCode(error, 'EISDIR') || hasCode(error, 'EIO') ? 'read' : 'open', path });
    }
  }

  const writeWith =
    (defaultFlag: string): ContentCalls['writeFile'] =>
    async (target, data, given) => {
      if (target instanceof FileHandle) return target.writeFile(data, given);
      const options = toEncodingOptions(given);
      const writing = toWriting(data, options);
      const path = toPath(target);
      const flags = toOpenFlags(options.flag || defaultFlag);
      const mode = toMode(options.mode, 0o666);
      const bytes = writing.data;
      if (!(bytes instanceof Uint8Array) || !flags.write) {
        return withOpenFile(context, path, flags, mode, (file) => writeOn(file, writing), writing.signal);
      }
      const write = (writer: Writer): Promise<Inode> => writeFile(writer, path, bytes, flags, mode);
      const { signal } = writing;
      // As in Node, a signal that fires right after the call is in time.
      const work = signal
        ? (writer: Writer) =>
            Promise.resolve()
              .then(() => throwIfAborted(signal))
              .then(() => write(writer))
        : write;
      try {
        if (!writing.flush && !flags.sync) return void (await access.write(work, writing));
        // Held open, so that the file is still there to be made durable if its name goes meanwhile.
        const file = await access.write(async (writer) => new OpenFile(context, await work(writer), flags), writing);
        await mount.syncFile(access, file.id, signal).finally(() => file.close());
      } catch (error) {
        throw inCall(error, { syscall: 'open', path });
      }
    };

  return {
    async open(given, flags, mode) {
      const path = toPath(given);
      const opening = OpenFile.open(context, path, toOpenFlags(flags), toMode(mode, 0o666));
      return new FileHandle(await call('open', path, () => opening));
    },
    readFile: readFile as ContentCalls['readFile'],
    writeFile: writeWith('w'),
    appendFile: writeWith('a'),
    async truncate(given, size) {
      const length = toSize(size);
      await changeAt(context, 'open', given, async (writer, path) =>
        truncateFile(writer, await openFile(writer, path, UPDATING, 0), length),
      );
    },
  };
}
