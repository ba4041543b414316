import { BtrfsError } from '../../base/errors.js';
import type { EncodedData } from '../../files/data/encoded.js';
import type { Inode } from '../../files/inode/inode.js';
import type { Writer } from '../../files/state.js';
import { STREAM_COMPRESSORS } from '../../format/stream-compressors.js';
import { OnDemand } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import { toInteger, toView, wrongType, wrongValue } from '../arguments/values.js';
import type { OpenFile } from './open-file.js';

/** The code that reads and writes data as it is stored. */
export const encodedIoCode = new OnDemand(() => import('../../files/data/encoded.js'));

function* readStored(file: OpenFile, position: number): Task<EncodedData | undefined> {
  if (!file.flags.read) throw new BtrfsError('EBADF', 'the file is not open for reading');
  return yield* (yield* encodedIoCode).readEncoded(file.context.access, file.find, position);
}

/** What is stored from `position` on. */
export function* readEncoded(file: OpenFile, position: number): Task<EncodedData | undefined> {
  toInteger(position, 'position');
  return yield* file.run('read', () => readStored(file, position));
}

function* store(file: OpenFile, writer: Writer, inode: Inode, position: number, encoded: EncodedData): Task<void> {
  file.requireWritable();
  inode.requireChangeable();
  yield* (yield* encodedIoCode).writeEncoded(writer, inode, position, encoded);
}

/** Stores what `readEncoded` gave. */
export function* writeEncoded(file: OpenFile, given: EncodedData, position: number): Task<void> {
  if (typeof given !== 'object' || given === null) throw wrongType('the encoded data', 'an object', given);
  const { compression, sectorSize } = given;
  const known = STREAM_COMPRESSORS.filter((compressor) => compressor && compressor.name === compression);
  if (compression !== 'none' && known.length === 0) {
    throw wrongValue('compression', "'zlib', 'lzo', 'zstd' or 'none'", compression);
  }
  if (compression === 'lzo' && !known.some((compressor) => compressor?.sectorSize === sectorSize)) {
    throw wrongValue('sectorSize', 'a power of two from 4096 to 65536', sectorSize);
  }
  const encoded = {
    data: toView(given.data, 'data'),
    compression,
    length: toInteger(given.length, 'length'),
    decodedLength: toInteger(given.decodedLength, 'decodedLength'),
    decodedOffset: toInteger(given.decodedOffset, 'decodedOffset'),
    sectorSize,
  };
  toInteger(position, 'position');
  yield* file.change('write', (writer, inode) => store(file, writer, inode, position, encoded));
}
