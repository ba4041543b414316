// The calls that have a callback and a blocking form, where they differ from the promise calls.

import { orElse, type Task } from '../../task/task.js';
import type { AsText } from '../arguments/encodings.js';
import { absolute } from '../arguments/path-text.js';
import { type Path, toInteger, toPath, toView } from '../arguments/values.js';
import type { Backend, OperationName } from '../backend/backend.js';
import { appendFile, readFile, writeFile } from '../composed/contents.js';
import { globAll } from '../composed/glob.js';
import { COMMON_CALLS, operationsAsCalls } from '../composed/table.js';
import { inCall } from '../context.js';
import type { CallTable } from '../drivers.js';
import { Descriptor } from '../composed/descriptor.js';
import * as transfers from '../composed/transfer-calls.js';
import type { FileData, ReadFileOptions, WriteFileOptions } from '../handles/whole-file.js';

function descriptorOn(backend: Backend, fd: unknown): Descriptor {
  return new Descriptor(backend, toInteger(fd, 'fd', 0, 2 ** 31 - 1));
}

function targetOn(backend: Backend, target: Path | number): Path | Descriptor {
  return typeof target === 'number' ? descriptorOn(backend, target) : target;
}

function onDescriptor<Args extends unknown[], T>(call: (file: Descriptor, ...args: Args) => Task<T>) {
  return (backend: Backend, fd: number, ...args: Args): Task<T> => call(descriptorOn(backend, fd), ...args);
}

function descriptorOperation(name: OperationName): CallTable<Backend>[string] {
  return onDescriptor(({ backend, fd }, ...args: unknown[]) => backend.perform(name, [fd, ...args] as never));
}

/** These forms take no stream. */
function writerOf(call: typeof writeFile): CallTable<Backend>[string] {
  return (backend, target: Path | number, data: FileData, options?: WriteFileOptions) =>
    call(
      backend,
      targetOn(backend, target),
      typeof data === 'string' ? data : toView(data, 'data', 'a string, a typed array or a DataView'),
      options,
    );
}

function exists(backend: Backend, path: Path): Task<boolean> {
  return orElse(backend.perform('exists', [path]), () => false);
}

/** Unlike `realpath.native`, Node's `realpath` takes the dots out of a path before it follows any symlink. */
function* realpath(backend: Backend, given: Path, options?: AsText): Task<unknown> {
  const path = absolute(toPath(given));
  try {
    return yield* backend.perform('realpath', [path, options]);
  } catch (error) {
    throw inCall(error, { syscall: 'lstat', path });
  }
}

/** The calls that move bytes. They give a count, and a callback gets the buffer too. */
export const TRANSFER_CALLS = {
  read: onDescriptor(transfers.read),
  readv: onDescriptor(transfers.readv),
  write: onDescriptor(transfers.write),
  writev: onDescriptor(transfers.writev),
};

/** The calls that give one result. Unlike promise calls, they may refuse an argument before they are driven. */
export const PLAIN_CALLS: CallTable<Backend> = {
  ...COMMON_CALLS,
  ...operationsAsCalls(['open']),
  ...Object.fromEntries(
    (['close', 'fchmod', 'fchown', 'fdatasync', 'fstat', 'fsync', 'ftruncate', 'futimes'] as const).map((name) => [
      name,
      descriptorOperation(name),
    ]),
  ),
  appendFile: writerOf(appendFile),
  exists,
  glob: globAll,
  readFile: (backend, target: Path | number, options?: ReadFileOptions) =>
    readFile(backend, targetOn(backend, target), options),
  realpath,
  writeFile: writerOf(writeFile),
};
