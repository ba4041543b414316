// btrfs's framing of LZO: a total length that counts itself, then a length and an LZO1X stream for each sector.
import { checkExtentLength, damaged, deliverOutput, stageInput, staging } from '../staging.js';
import { decodeSegment } from './decoder.js';
import { encodeSegment } from './encoder.js';

const { inputView, outputView } = staging;
const LENGTH_BYTES = 4;

/** A segment's length never straddles two sectors. */
function nextHeader(at: number, sectorSize: number): number {
  const left = sectorSize - (at % sectorSize);
  return left < LENGTH_BYTES ? at + left : at;
}

/** Compresses at most 128 KiB. Returns the length written, or -1 if it does not fit in `output`. */
export function compressLzo(input: Uint8Array, output: Uint8Array, sectorSize: number): number {
  checkExtentLength(input.length);
  const length = stageInput(input);
  let to = LENGTH_BYTES;
  for (let start = 0; start < length && to <= output.length; start += sectorSize) {
    outputView.setInt32(to, 0);
    const header = nextHeader(to, sectorSize);
    to = encodeSegment(start, Math.min(start + sectorSize, length), header + LENGTH_BYTES);
    outputView.setUint32(header, to - header - LENGTH_BYTES, true);
  }
  outputView.setUint32(0, to, true);
  return deliverOutput(to, output);
}

/** Decodes until the stream ends or `output`, of at most 128 KiB, is full. Returns the length written. */
export function decompressLzo(input: Uint8Array, output: Uint8Array, sectorSize: number): number {
  checkExtentLength(output.length);
  const available = stageInput(input);
  const total = inputView.getUint32(0, true);
  if (total < LENGTH_BYTES || total > available) {
    throw damaged('lzo', `it claims a length of ${total} bytes, and ${available} are there`);
  }
  let to = 0;
  for (let at = LENGTH_BYTES; at < total && to < output.length;) {
    const start = at + LENGTH_BYTES;
    const end = start + inputView.getUint32(at, true);
    if (end > total) throw damaged('lzo', 'a segment runs past the end of the extent');
    to = decodeSegment(start, end | 0, to, to + sectorSize);
    at = nextHeader(end, sectorSize);
  }
  return deliverOutput(Math.min(to, output.length), output);
}
