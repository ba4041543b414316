import { hostOpenFlags } from '#platform';
import type { OpenMode } from '../../files/directory/open.js';
import { Mode } from '../../format/inode-item.js';
import { toInteger, wrongValue } from './values.js';

/** The numbers that the calls take and give, under Node's names. As there, only macOS has `O_SYMLINK`. @public */
export type FileConstants = Readonly<
  Record<
    | `${'F' | 'R' | 'W' | 'X'}_OK`
    | `COPYFILE_${'EXCL' | 'FICLONE' | 'FICLONE_FORCE'}`
    | `O_${'RDONLY' | 'WRONLY' | 'RDWR' | 'CREAT' | 'EXCL' | 'TRUNC' | 'APPEND'}`
    | `O_${'DIRECTORY' | 'NOFOLLOW' | 'SYNC' | 'DSYNC'}`
    | `O_${'NOCTTY' | 'NOATIME' | 'DIRECT' | 'NONBLOCK' | 'SYMLINK'}`
    | `UV_DIRENT_${'UNKNOWN' | 'FILE' | 'DIR' | 'LINK' | 'FIFO' | 'SOCKET' | 'CHAR' | 'BLOCK'}`
    | `UV_FS_${'SYMLINK_DIR' | 'SYMLINK_JUNCTION' | `COPYFILE_${'EXCL' | 'FICLONE' | 'FICLONE_FORCE'}`}`
    | `UV_FS_O_${'FILEMAP' | 'TEMPORARY' | 'SHORT_LIVED' | 'SEQUENTIAL' | 'RANDOM'}`
    | `S_IF${'MT' | 'REG' | 'DIR' | 'CHR' | 'BLK' | 'IFO' | 'LNK' | 'SOCK'}`
    | `S_I${'R' | 'W' | 'X'}${'USR' | 'GRP' | 'OTH'}`
    | `S_IRWX${'U' | 'G' | 'O'}`,
    number
  >
>;

/** Open flags differ between hosts, and programs take them from `node:fs`. So they are the host's, or else Linux's. */
export const constants = Object.freeze({
  ...{ F_OK: 0, R_OK: 4, W_OK: 2, X_OK: 1, COPYFILE_EXCL: 1, COPYFILE_FICLONE: 2, COPYFILE_FICLONE_FORCE: 4 },
  ...{ O_RDONLY: 0, O_WRONLY: 1, O_RDWR: 2, O_CREAT: 0o100, O_EXCL: 0o200, O_TRUNC: 0o1000, O_APPEND: 0o2000 },
  ...{ O_NOCTTY: 0o400, O_NONBLOCK: 0o4000, O_DIRECT: 0o40000, O_NOATIME: 0o1000000 },
  ...{ O_DIRECTORY: 0o200000, O_NOFOLLOW: 0o400000, O_SYNC: 0o4010000, O_DSYNC: 0o10000, ...hostOpenFlags },
  ...{ S_IFMT: Mode.TYPE_MASK, S_IFREG: Mode.FILE, S_IFDIR: Mode.DIRECTORY, S_IFLNK: Mode.SYMLINK },
  ...{ S_IFCHR: Mode.CHARACTER_DEVICE, S_IFBLK: Mode.BLOCK_DEVICE, S_IFIFO: Mode.FIFO, S_IFSOCK: Mode.SOCKET },
  ...{ S_IRWXU: 0o700, S_IRUSR: 0o400, S_IWUSR: 0o200, S_IXUSR: 0o100 },
  ...{ S_IRWXG: 0o70, S_IRGRP: 0o40, S_IWGRP: 0o20, S_IXGRP: 0o10 },
  ...{ S_IRWXO: 0o7, S_IROTH: 0o4, S_IWOTH: 0o2, S_IXOTH: 0o1 },
  ...{ UV_DIRENT_UNKNOWN: 0, UV_DIRENT_FILE: 1, UV_DIRENT_DIR: 2, UV_DIRENT_LINK: 3 },
  ...{ UV_DIRENT_FIFO: 4, UV_DIRENT_SOCKET: 5, UV_DIRENT_CHAR: 6, UV_DIRENT_BLOCK: 7 },
  ...{ UV_FS_SYMLINK_DIR: 1, UV_FS_SYMLINK_JUNCTION: 2 },
  ...{ UV_FS_COPYFILE_EXCL: 1, UV_FS_COPYFILE_FICLONE: 2, UV_FS_COPYFILE_FICLONE_FORCE: 4 },
  ...{ UV_FS_O_FILEMAP: 0, UV_FS_O_TEMPORARY: 0, UV_FS_O_SHORT_LIVED: 0, UV_FS_O_SEQUENTIAL: 0, UV_FS_O_RANDOM: 0 },
}) as FileConstants;

/** What the flags of `open` say. */
export interface OpenFlags extends OpenMode {
  /** Each write is durable when it resolves. */
  readonly sync: boolean;
}

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_SYNC, O_DSYNC } = constants;

function decode(bits: number): OpenFlags {
  const access = bits & (O_WRONLY | O_RDWR);
  return {
    read: access === O_RDONLY || access === O_RDWR,
    write: access === O_WRONLY || access === O_RDWR,
    create: (bits & O_CREAT) !== 0,
    exclusive: (bits & O_EXCL) !== 0,
    truncate: (bits & O_TRUNC) !== 0,
    append: (bits & O_APPEND) !== 0,
    noFollow: (bits & constants.O_NOFOLLOW) !== 0,
    directory: (bits & constants.O_DIRECTORY) !== 0,
    sync: (bits & (O_SYNC | O_DSYNC)) !== 0,
  };
}

const LETTERS: Record<string, number> = { r: 0, w: O_CREAT | O_TRUNC, a: O_CREAT | O_APPEND, x: O_EXCL, s: O_SYNC };
const NAMED = new Map<unknown, OpenFlags>(
  ['r', 'rs', 'sr', 'w', 'wx', 'xw', 'a', 'ax', 'xa', 'as', 'sa'].flatMap((name): [string, OpenFlags][] => {
    const bits = [...name].reduce((all, letter) => all | LETTERS[letter], 0);
    return [
      [name, decode(bits | (name.includes('r') ? O_RDONLY : O_WRONLY))],
      [`${name}+`, decode(bits | O_RDWR)],
    ];
  }),
);

/** Flags as `open` takes them: `'r'`, `'wx+'` and so on, or `O_*` bits. */
export function toOpenFlags(flags: unknown): OpenFlags {
  if (typeof flags === 'number') return decode(toInteger(flags, 'flags', -(2 ** 31), 2 ** 31 - 1));
  const named = NAMED.get(flags ?? 'r');
  if (!named) throw wrongValue('flags', `a number or one of ${[...NAMED.keys()].join(', ')}`, flags);
  return named;
}

export const READING = toOpenFlags('r');
export const REPLACING = toOpenFlags('w');
