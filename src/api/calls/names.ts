import { BtrfsError } from '../../base/errors.js';
import { decodeText, encodeText } from '../../base/text.js';
import { makeLink, makeNode, makeSymlink } from '../../files/directory/create.js';
import { pathOf, readSymlink, resolve } from '../../files/path/walk.js';
import { unlink } from '../../files/directory/remove.js';
import { rename } from '../../files/directory/rename.js';
import type { FileState, Writer } from '../../files/state.js';
import { joinDevice, MAJOR_LIMIT, MINOR_LIMIT } from '../../format/device-number.js';
import { Mode } from '../../format/inode-item.js';
import { type Path, toEncodingOptions, toInteger, toMode, toOptions, toPath } from '../arguments/values.js';
import { changeAt, changeBetween, type Context, inspectAt } from '../context.js';
import { type AsBytes, type AsText, type Bytes, nameEncoder } from '../arguments/encodings.js';

/** A call that takes a path and gives one. @public */
export interface PathCall {
  /** As text. */
  (path: Path, options?: AsText): Promise<string>;
  /** As bytes. */
  (path: Path, options: AsBytes): Promise<Bytes>;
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

/** A call that gives a path in the encoding that its options name. */
export function pathCall(work: (path: Path) => Promise<string>): PathCall {
  return (async (path: Path, options?: AsText | AsBytes) => {
    const encode = nameEncoder(toEncodingOptions<{ encoding?: unknown }>(options).encoding);
    return encode(await work(path));
  }) as PathCall;
}

async function targetOf(state: FileState, path: string): Promise<string> {
  return decodeText(await readSymlink(await resolve(state, path, 'slashed')));
}

async function realPathOf(state: FileState, path: string): Promise<string> {
  return pathOf(await resolve(state, path));
}

async function symlink(writer: Writer, target: string, path: string): Promise<void> {
  await makeSymlink(writer, path, encodeText(target));
}

export function nameCalls(context: Context): NameCalls {
  return {
    link: (existingPath, newPath) => changeBetween(context, 'link', existingPath, newPath, makeLink),
    async symlink(target, path, type) {
      if (typeof type === 'string' && !['dir', 'file', 'junction'].includes(type)) {
        throw new BtrfsError('ERR_FS_INVALID_SYMLINK_TYPE', `type must be 'dir', 'file' or 'junction', not '${type}'`);
      }
      await changeBetween(context, 'symlink', target, path, symlink);
    },
    readlink: pathCall((path) => inspectAt(context, 'readlink', path, targetOf)),
    realpath: pathCall((path) => inspectAt(context, 'realpath', path, realPathOf)),
    rename: (oldPath, newPath) => changeBetween(context, 'rename', oldPath, newPath, rename),
    unlink: (path) => changeAt(context, 'unlink', path, unlink),
    async mknod(given, givenMode, device) {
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
      await changeAt(context, 'mknod', given, (writer, path) =>
        makeNode(writer, path, type | (mode & Mode.PERMISSIONS), DEVICE_TYPES.includes(type) ? number : 0),
      );
    },
  };
}
