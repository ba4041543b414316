// Writes pax archives: plain ustar headers, with records only for what those cannot hold.

import { concatBytes } from '../../../base/bytes.js';
import { rangeBytes } from '../../../base/range-list.js';
import { encodeText } from '../../../base/text.js';
import { splitDevice } from '../../../format/device-number.js';
import { Mode } from '../../../format/inode-item.js';
import { type Omit, type TreeEntry } from '../entry.js';
import type { ExportPart } from '../export.js';
import { aclRecords } from './access.js';
import { BLOCK, Field, HARD_LINK, padding, type Place, sumHeader, TYPE_FLAGS } from './header.js';
import { encodeRecords, encodeTime, type PaxRecord, xattrKey } from './pax.js';
import { encodeLeadingMap } from './sparse.js';

const MAGIC = encodeText('ustar\x0000');
const ZEROS = new Uint8Array(2 * BLOCK);
const NOT_UTF8 = /[\udc80-\udcff]/u;

/** A header being filled in. A value that its field cannot hold goes into a record. */
class Header {
  readonly records: PaxRecord[] = [];
  private readonly bytes = new Uint8Array(BLOCK);

  constructor(flag: string) {
    this.bytes.set(MAGIC, Field.MAGIC[0]);
    this.bytes[Field.TYPE[0]] = flag.charCodeAt(0);
    for (const place of [Field.MODE, Field.UID, Field.GID, Field.SIZE, Field.MTIME]) this.octal(place, 0);
  }

  record(key: string, text: string): void {
    if (NOT_UTF8.test(text) && this.records[0]?.[0] !== 'hdrcharset') {
      this.records.unshift(['hdrcharset', encodeText('BINARY')]);
    }
    this.records.push([key, encodeText(text)]);
  }

  /** These two tell whether the value fitted. */
  text([at, length]: Place, text: string): boolean {
    const bytes = encodeText(text);
    this.bytes.set(bytes.subarray(0, length), at);
    return bytes.length <= length;
  }

  octal(place: Place, value: number): boolean {
    const digits = place[1] - 1;
    return value >= 0 && value < 8 ** digits && this.text(place, value.toString(8).padStart(digits, '0'));
  }

  /** The header, after an extended one if there are records. */
  finish(): Uint8Array[] {
    this.octal(Field.CHECKSUM, sumHeader(this.bytes));
    if (this.records.length === 0) return [this.bytes];
    const data = encodeRecords(this.records);
    const preface = new Header('x');
    preface.text(Field.NAME, './PaxHeader');
    preface.octal(Field.SIZE, data.length);
    return [...preface.finish(), ...padded(data), this.bytes];
  }
}

function padded(data: Uint8Array): Uint8Array[] {
  return [data, ZEROS.subarray(0, padding(data.length))];
}

/** All that comes before the data of an entry. */
function encodeHead(entry: TreeEntry, flag: string, name: string): Uint8Array[] {
  const { size, ranges, mtime, atime, linkTo } = entry;
  const header = new Header(linkTo === undefined ? flag : HARD_LINK);
  const dataBytes = rangeBytes(ranges);
  const map = dataBytes < size ? padded(encodeLeadingMap(ranges, size)) : [];
  if (map.length > 0) {
    header.text(Field.NAME, './GNUSparseFile.0/data');
    const sparse = { major: '1', minor: '0', name, realsize: String(size) };
    for (const [key, text] of Object.entries(sparse)) header.record(`GNU.sparse.${key}`, text);
  } else if (!header.text(Field.NAME, name)) header.record('path', name);
  const link = linkTo === undefined ? (entry.target ?? '') : `./${linkTo}`;
  if (!header.text(Field.LINK, link)) header.record('linkpath', link);
  const storedSize = map.reduce((total, { length }) => total + length, dataBytes);
  if (!header.octal(Field.SIZE, storedSize)) header.record('size', String(storedSize));
  if (!header.octal(Field.UID, entry.uid)) header.record('uid', String(entry.uid));
  if (!header.octal(Field.GID, entry.gid)) header.record('gid', String(entry.gid));
  if (!header.octal(Field.MTIME, mtime.seconds) || mtime.nanoseconds > 0) header.record('mtime', encodeTime(mtime));
  if (atime.seconds !== mtime.seconds || atime.nanoseconds !== mtime.nanoseconds) {
    header.record('atime', encodeTime(atime));
  }
  const { major, minor } = splitDevice(entry.rdev);
  header.octal(Field.MAJOR, major);
  header.octal(Field.MINOR, minor);
  header.octal(Field.MODE, entry.mode & Mode.PERMISSIONS);
  header.records.push(...aclRecords(entry));
  for (const [xattr, value] of entry.xattrs) header.records.push([xattrKey(xattr), value]);
  return [...header.finish(), ...map];
}

/** An archive of an exported tree. A top that is no directory goes by `topName`. Each chunk is the caller's to keep. */
export async function* writeTar(
  batches: AsyncIterable<readonly ExportPart[]>,
  topName: string,
  omit: Omit,
): AsyncGenerator<Uint8Array> {
  for await (const parts of batches) {
    const chunks: Uint8Array[] = [];
    for (const { entry, first, last, pieces } of parts) {
      const type = entry.mode & Mode.TYPE_MASK;
      const flag = TYPE_FLAGS.get(type);
      if (flag === undefined) {
        omit(entry.path, 'a socket was left out, as tar cannot hold one');
        continue;
      }
      const name = type === Mode.DIRECTORY ? `./${entry.path && `${entry.path}/`}` : `./${entry.path || topName}`;
      if (first) chunks.push(...encodeHead(entry, flag, name));
      for (const { bytes } of pieces) chunks.push(bytes);
      if (last) chunks.push(ZEROS.subarray(0, padding(rangeBytes(entry.ranges))));
    }
    yield concatBytes(chunks);
  }
  yield new Uint8Array(2 * BLOCK);
}
