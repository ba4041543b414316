// A send stream is a header and then commands. A command is a length, a type, a CRC and attributes in any order, each a
// type, a length and a value. In version 2 the data attribute has no length, and runs to the end of its command.

import { encodeText } from '../base/text.js';
import { crc32cRaw } from '../codec/checksum/crc32c.js';

export const STREAM_MAGIC = encodeText('btrfs-stream\0');
export const STREAM_HEADER_SIZE = STREAM_MAGIC.length + 4;
export const COMMAND_HEADER_SIZE = 10;
export const CommandField = { LENGTH: 0, TYPE: 4, CRC: 6 } as const;

export const Command = {
  SUBVOL: 1,
  SNAPSHOT: 2,
  MKFILE: 3,
  MKDIR: 4,
  MKNOD: 5,
  MKFIFO: 6,
  MKSOCK: 7,
  SYMLINK: 8,
  RENAME: 9,
  LINK: 10,
  UNLINK: 11,
  RMDIR: 12,
  SET_XATTR: 13,
  REMOVE_XATTR: 14,
  WRITE: 15,
  CLONE: 16,
  TRUNCATE: 17,
  CHMOD: 18,
  CHOWN: 19,
  UTIMES: 20,
  END: 21,
  UPDATE_EXTENT: 22,
  FALLOCATE: 23,
  FILEATTR: 24,
  ENCODED_WRITE: 25,
} as const;

export const Attribute = {
  UUID: 1,
  CTRANSID: 2,
  INODE: 3,
  SIZE: 4,
  MODE: 5,
  UID: 6,
  GID: 7,
  RDEV: 8,
  CTIME: 9,
  MTIME: 10,
  ATIME: 11,
  OTIME: 12,
  XATTR_NAME: 13,
  XATTR_DATA: 14,
  PATH: 15,
  PATH_TO: 16,
  PATH_LINK: 17,
  FILE_OFFSET: 18,
  DATA: 19,
  CLONE_UUID: 20,
  CLONE_CTRANSID: 21,
  CLONE_PATH: 22,
  CLONE_OFFSET: 23,
  CLONE_LENGTH: 24,
  FALLOCATE_MODE: 25,
  FILEATTR: 26,
  UNENCODED_FILE_LENGTH: 27,
  UNENCODED_LENGTH: 28,
  UNENCODED_OFFSET: 29,
  COMPRESSION: 30,
  ENCRYPTION: 31,
} as const;

export const FallocateMode = { KEEP_SIZE: 1, PUNCH_HOLE: 2, ZERO_RANGE: 16 } as const;

const BLANK_CRC = new Uint8Array(4);

/** The CRC of the command at `[start, end)`, in which its own field counts as zeros. */
export function commandCrc(bytes: Uint8Array, start: number, end: number): number {
  const head = crc32cRaw(crc32cRaw(0, bytes, start, start + CommandField.CRC), BLANK_CRC, 0, BLANK_CRC.length);
  return crc32cRaw(head, bytes, start + COMMAND_HEADER_SIZE, end);
}
