import type { Timestamp } from '../../../base/environment.js';
import { BtrfsError } from '../../../base/errors.js';
import type { Range } from '../../../base/range-list.js';
import { decodeText } from '../../../base/text.js';
import { joinDevice } from '../../../format/device-number.js';
import { Mode } from '../../../format/inode-item.js';
import type { Omit, TreeEntry } from '../entry.js';
import { readAccess } from './access.js';
import { Field, HARD_LINK, malformed, type Place, readNumber, readText, requireCount, TYPE_FLAGS } from './header.js';
import { decodeTime } from './pax.js';

/** Beside the usual flags: those of the oldest tars, of contiguous and sparse files, and of incremental dumps. */
const TYPES = new Map<string, number>([
  ...Array.from(TYPE_FLAGS, ([type, flag]) => [flag, type] as const),
  ...['', '7', 'S', HARD_LINK].map((flag) => [flag, Mode.FILE] as const),
  ['D', Mode.DIRECTORY],
]);
const LARGEST_ID = 2 ** 32 - 1;

/** POSIX makes a regular file of what is not known. */
function typeOfFlag(flag: string): number {
  return TYPES.get(flag) ?? Mode.FILE;
}

/** A name in an archive as a path in its tree. As tar does, it drops leading slashes and refuses `..`. */
function toTreePath(name: string): string {
  const names = name.split('/').filter((part) => part !== '' && part !== '.');
  if (names.includes('..') || name.includes('\0')) {
    throw new BtrfsError('EINVAL', `the tar archive has the name '${name}', which could lead outside its tree`);
  }
  return names.join('/');
}

/** One header of an archive, read together with the records that override its fields. */
export class Member {
  readonly flag: string;
  readonly name: string;
  /** The type bits of its mode. */
  readonly type: number;

  constructor(
    private readonly header: Uint8Array,
    private readonly records: ReadonlyMap<string, Uint8Array>,
  ) {
    this.flag = readText(header, Field.TYPE);
    // GNU's own format, whose magic ends in spaces, keeps other things where ustar has its prefix.
    const prefix = readText(header, Field.MAGIC) === 'ustar' ? readText(header, Field.PREFIX) : '';
    const name = readText(header, Field.NAME);
    this.name = this.text('GNU.sparse.name') ?? this.text('path') ?? (prefix ? `${prefix}/${name}` : name);
    if (this.flag === 'M') {
      throw new BtrfsError(
        'ENOTSUP',
        `the tar archive's member '${this.name}' is the rest of a file from another volume`,
      );
    }
    const type = typeOfFlag(this.flag);
    this.type = type === Mode.FILE && this.name.endsWith('/') ? Mode.DIRECTORY : type;
  }

  /** The bytes that follow the header. Other kinds of member have none, whatever their size says. */
  get storedSize(): number {
    const hasData = this.flag === 'D' || (typeOfFlag(this.flag) === Mode.FILE && this.flag !== HARD_LINK);
    return hasData ? this.count('size', Field.SIZE) : 0;
  }

  /** The value of a record, unless it is missing or empty. */
  text(key: string): string | undefined {
    const value = this.records.get(key);
    return value?.length ? decodeText(value) : undefined;
  }

  count(key: string, place: Place): number {
    return requireCount(this.text(key) ?? readNumber(this.header, place), `the ${key} of '${this.name}'`);
  }

  toEntry(size: number, ranges: readonly Range[], omit: Omit): TreeEntry {
    const { type } = this;
    const path = toTreePath(this.name);
    const link = this.text('linkpath') ?? readText(this.header, Field.LINK);
    const [uid, gid] = [this.count('uid', Field.UID), this.count('gid', Field.GID)];
    const isDevice = type === Mode.CHARACTER_DEVICE || type === Mode.BLOCK_DEVICE;
    const rdev = isDevice
      ? joinDevice(this.count('SCHILY.devmajor', Field.MAJOR), this.count('SCHILY.devminor', Field.MINOR))
      : 0;
    if (rdev === undefined || Math.max(uid, gid) > LARGEST_ID) {
      throw new BtrfsError('EOVERFLOW', `the owner or device number of '${this.name}' is too large for Linux`);
    }
    if (link.includes('\0')) throw malformed(`the target of '${this.name}' holds a NUL`);
    const mtime = this.time('mtime') ?? { seconds: readNumber(this.header, Field.MTIME), nanoseconds: 0 };
    if (Number.isNaN(mtime.seconds)) throw malformed(`the time of '${this.name}' is not a valid number`);
    if (!TYPES.has(this.flag)) omit(path, `its unknown type '${this.flag}' was taken for that of a regular file`);
    return {
      path,
      uid,
      gid,
      mtime,
      atime: this.time('atime') ?? mtime,
      size,
      ranges,
      rdev,
      target: type === Mode.SYMLINK ? link : undefined,
      linkTo: this.flag === HARD_LINK ? toTreePath(link) : undefined,
      ...readAccess(this.records, type | (this.count('mode', Field.MODE) & Mode.PERMISSIONS), (reason) =>
        omit(path, reason),
      ),
    };
  }

  private time(key: string): Timestamp | undefined {
    const text = this.text(key);
    return text === undefined ? undefined : decodeTime(text);
  }
}
