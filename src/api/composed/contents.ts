import type { Task } from '../../task/task.js';
import type { Bytes, TextEncoding } from '../arguments/encodings.js';
import { type Path, toEncodingOptions } from '../arguments/values.js';
import type { Backend } from '../backend/backend.js';
import { Descriptor } from './descriptor.js';
import { FileHandle } from './file-handle.js';
import * as transfers from './transfer-calls.js';
import {
  type FileData,
  isStream,
  type ReadFileOptions,
  toWriting,
  type WriteFileOptions,
} from '../handles/whole-file.js';

/** A path, or a file that this library has opened. The type lets in any handle, so that the calls fit Node's types. @public */
export type FileTarget = Path | FileHandle | { readonly fd: number };

/** The calls of `node:fs/promises` that open, read and write files. @public */
export interface ContentCalls {
  /** Opens a file or directory. `flags` are `'r'` by default, and `mode` is for a new file. */
  open(path: Path, flags?: string | number, mode?: number | string): Promise<FileHandle>;
  /** The bytes of a file, as one moment saw them. */
  readFile(path: FileTarget, options?: (ReadFileOptions & { encoding?: null }) | null): Promise<Bytes>;
  /** The text of a file. */
  readFile(path: FileTarget, options: (ReadFileOptions & { encoding: TextEncoding }) | TextEncoding): Promise<string>;
  /** Either, as the options say. */
  readFile(path: FileTarget, options?: ReadFileOptions | TextEncoding | null): Promise<string | Bytes>;
  /** Replaces the contents of a file. Unless `data` is a stream, that is one change: if it fails, the old ones stay. */
  writeFile(
    path: FileTarget,
    data: FileData | { pipe: unknown },
    options?: WriteFileOptions | TextEncoding | null,
  ): Promise<void>;
  /** Adds to the end of a file, which is made if need be. */
  appendFile(path: FileTarget, data: FileData, options?: WriteFileOptions | TextEncoding | null): Promise<void>;
  /** Sets the size of a file: to 0 by default. */
  truncate(path: Path, size?: number): Promise<void>;
}

/** See {@link ContentCalls.open}. */
export function* open(backend: Backend, path: Path, flags?: string | number, mode?: number | string): Task<FileHandle> {
  return new FileHandle(new Descriptor(backend, yield* backend.perform('open', [path, flags, mode])));
}

function descriptorOf(target: FileTarget): Descriptor | undefined {
  if (typeof target === 'string') return undefined;
  return target instanceof FileHandle
    ? FileHandle.descriptorOf(target)
    : target instanceof Descriptor
      ? target
      : undefined;
}

/** A handle may be another mount's, whose tasks only its own scheduler may drive. */
function* onOwnScheduler<T>(backend: Backend, file: Descriptor, task: Task<T>): Task<T> {
  file.requireUsableIn(backend);
  return yield* file.backend.scheduler === backend.scheduler ? task : file.backend.scheduler.spawn(task);
}

/** See {@link ContentCalls.readFile}. */
export function readFile(
  backend: Backend,
  target: FileTarget,
  options?: ReadFileOptions | TextEncoding | null,
): Task<string | Bytes> {
  const file = descriptorOf(target);
  if (file) return onOwnScheduler(backend, file, transfers.readFile(file, options));
  if (typeof options !== 'object' || options?.buffer === undefined)
    return backend.perform('readFile', [target as Path, options]);
  return transfers.readAsAsked(options, (plain) => backend.perform('readFile', [target as Path, plain]));
}

function* writeStream(
  backend: Backend,
  defaultFlag: string,
  path: Path,
  data: FileData,
  given: WriteFileOptions | TextEncoding | null | undefined,
): Task<void> {
  const options = toEncodingOptions(given);
  const writing = toWriting(data, options);
  const { flag, mode, signal } = options;
  const fd = yield* backend.perform('open', [path, flag || defaultFlag, mode, { signal }]);
  try {
    yield* transfers.writeOn(new Descriptor(backend, fd), writing);
  } finally {
    if (backend.isOpen(fd)) yield* backend.perform('close', [fd]);
  }
}

function writerOf(name: 'writeFile' | 'appendFile', defaultFlag: string) {
  return (
    backend: Backend,
    target: FileTarget,
    data: FileData,
    options?: WriteFileOptions | TextEncoding | null,
  ): Task<void> => {
    const file = descriptorOf(target);
    if (file) return onOwnScheduler(backend, file, transfers.writeFile(file, data, options));
    if (typeof data === 'string' || !isStream(data)) return backend.perform(name, [target as Path, data, options]);
    return writeStream(backend, defaultFlag, target as Path, data, options);
  };
}

/** See {@link ContentCalls.writeFile}. */
export const writeFile = writerOf('writeFile', 'w');
/** See {@link ContentCalls.appendFile}. */
export const appendFile = writerOf('appendFile', 'a');
