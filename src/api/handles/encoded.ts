import { BtrfsError } from '../../base/errors.js';
import type { EncodedData } from '../../files/data/encoded.js';
import { STREAM_COMPRESSORS } from '../../format/stream-compressors.js';
import { rareJobs } from '../../jobs/on-demand.js';
import { toInteger, toView, wrongType, wrongValue } from '../arguments/values.js';
import type { OpenFile } from './open-file.js';

export async function readEncodedFrom(file: OpenFile, position: number): Promise<EncodedData | undefined> {
  toInteger(position, 'position');
  return file.run('read', async () => {
    if (!file.flags.read) throw new BtrfsError('EBADF', 'the file is not open for reading');
    return (await rareJobs()).readEncoded(file.context.access, file.find, position);
  });
}

export async function writeEncodedTo(file: OpenFile, given: EncodedData, position: number): Promise<void> {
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
  await file.change('write', async (writer, inode) => {
    file.requireWritable();
    inode.requireChangeable();
    return (await rareJobs()).writeEncoded(writer, inode, position, encoded);
  });
}
