import { BtrfsError } from '../../base/errors.js';
import { decodeText, encodeText } from '../../base/text.js';
import { readSymlink } from '../../files/directory/symlinks.js';
import {
  makeLink,
  makeNode,
  makeSymlink,
  rename as moveName,
  unlink as unlinkName,
} from '../../files/path/operations.js';
import { pathOf, resolve } from '../../files/path/resolve.js';
import type { FileState, Writer } from '../../files/state.js';
import { joinDevice, MAJOR_LIMIT, MINOR_LIMIT } from '../../format/device-number.js';
import { Mode } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import { type AsBytes, type AsText, type Bytes, type NameEncoder, nameEncoder } from '../arguments/encodings.js';
import { type Path, toEncodingOptions, toInteger, toMode, toOptions, toPath, wrongValue } from '../arguments/values.js';
import { changeAt, changeBetween, type Context, inspectAt } from '../context.js';

/** A call that takes a path and gives one. @public */
export interface PathCall {
  /** As text. */
  (path: Path, options?: AsText): Promise<string>;
  /** As bytes. */
  (path: Path, options: AsBytes): Promise<Bytes>;
  /** Either, as the options say. */
  (path: Path, options?: AsText | AsBytes | string): Promise<string | Bytes>;
}

/** The calls that make, move, follow and remove names. @public */
export interface NameCalls {
  /** Makes a hard link, within one subvolume. A file has at most 65,535. */
  link(existingPath: Path, newPath: Path): Promise<void>;
  /** Makes a symlink. Its target is followed inside the volume. `type` is for Windows, and has no effect. */
  symlink(target: Path, path: Path, type?: string | null): Promise<void>;
  /** The target of a symlink. */
  readlink: PathCall;
  /** The path without symlinks and dots. */
  realpath: PathCall;
  /** Moves a name, and replaces what the new one led to. Only a subvolume can move to another subvolume. */
  rename(oldPath: Path, newPath: Path): Promise<void>;
  /** Removes a name. A file that is open lives until it is closed. */
  unlink(path: Path): Promise<void>;
  /** Makes a device node, FIFO, socket or empty file, as the `S_IF*` bits of `mode` say. The umask applies. */
  mknod(path: Path, mode: number, device?: { major: number; minor: number }): Promise<void>;
}

const DEVICE_TYPES: readonly number[] = [Mode.CHARACTER_DEVICE, Mode.BLOCK_DEVICE];
const NODE_TYPES: readonly number[] = [...DEVICE_TYPES, Mode.FILE, Mode.FIFO, Mode.SOCKET];

/** Turns the result of a {@link PathCall} into the encoding that its options name. */
export function pathEncoder(options: AsText | AsBytes | undefined): NameEncoder {
  return nameEncoder(toEncodingOptions<{ encoding?: unknown }>(options).encoding);
}

function* targetOf(state: FileState, path: string): Task<string> {
  return decodeText(yield* readSymlink(yield* resolve(state, path, 'slashed')));
}

function* realPathOf(state: FileState, path: string): Task<string> {
  return pathOf(yield* resolve(state, path));
}

function* storeSymlink(writer: Writer, target: string, path: string): Task<void> {
  yield* makeSymlink(writer, path, encodeText(target));
}

/** See {@link NameCalls.link}. */
export function link(context: Context, existingPath: Path, newPath: Path): Task<void> {
  return changeBetween(context, 'link', existingPath, newPath, makeLink);
}

/** See {@link NameCalls.symlink}. */
export function* symlink(context: Context, target: Path, path: Path, type?: string | null): Task<void> {
  if (typeof type === 'string' && !['dir', 'file', 'junction'].includes(type)) {
    throw wrongValue('type', "'dir', 'file' or 'junction'", type);
  }
  yield* changeBetween(context, 'symlink', target, path, storeSymlink);
}

/** See {@link NameCalls.readlink}. */
export function* readlink(context: Context, path: Path, options?: AsText | AsBytes): Task<string | Bytes> {
  const encode = pathEncoder(options);
  return encode(yield* inspectAt(context, 'readlink', path, targetOf));
}

/** See {@link NameCalls.realpath}. */
export function* realpath(context: Context, path: Path, options?: AsText | AsBytes): Task<string | Bytes> {
  const encode = pathEncoder(options);
  return encode(yield* inspectAt(context, 'realpath', path, realPathOf));
}

/** See {@link NameCalls.rename}. */
export function rename(context: Context, oldPath: Path, newPath: Path): Task<void> {
  return changeBetween(context, 'rename', oldPath, newPath, moveName);
}

/** See {@link NameCalls.unlink}. */
export function unlink(context: Context, path: Path): Task<void> {
  return changeAt(context, 'unlink', path, unlinkName);
}

/** See {@link NameCalls.mknod}. */
export function* mknod(
  context: Context,
  given: Path,
  givenMode: number,
  device?: { major: number; minor: number },
): Task<void> {
  const mode = toMode(givenMode);
  const type = mode & Mode.TYPE_MASK || Mode.FILE;
  const { major = 0, minor = 0 } = toOptions(device);
  const number = joinDevice(
    toInteger(major, 'major', 0, MAJOR_LIMIT - 1),
    toInteger(minor, 'minor', 0, MINOR_LIMIT - 1),
  );
  if (!NODE_TYPES.includes(type)) {
    const code = type === Mode.DIRECTORY ? 'EPERM' : 'EINVAL';
    const details = { syscall: 'mknod', path: toPath(given) };
    throw new BtrfsError(code, 'the mode must be that of a device node, FIFO, socket or file', details);
  }
  yield* changeAt(context, 'mknod', given, (writer, path) =>
    makeNode(writer, path, type | (mode & Mode.PERMISSIONS), DEVICE_TYPES.includes(type) ? number : 0),
  );
}
