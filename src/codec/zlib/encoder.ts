import { checkExtentLength, deliverOutput, stageInput, staging } from '../staging.js';
import { adler32 } from './adler32.js';
import { writeBlock } from './block-writer.js';
import { parseBlock, parsedLength, resetMatchFinder } from './match-finder.js';

const { inputView, outputView } = staging;

/** DEFLATE with a window of 32 KiB, a hint of the effort spent, and bits that make the whole a multiple of 31. */
function streamHeader(level: number): number {
  const header = 0x7800 | ((level === 1 ? 0 : level < 6 ? 1 : level === 6 ? 2 : 3) << 6);
  return header + 31 - (header % 31);
}

/** Writes at most 128 KiB as a zlib stream, at level 1 to 9. Returns its length, or -1 if it does not fit. */
export function compressZlib(input: Uint8Array, output: Uint8Array, level: number): number {
  checkExtentLength(input.length);
  const length = stageInput(input);
  resetMatchFinder();
  outputView.setUint16(0, streamHeader(level));
  let position = 16;
  do {
    const start = parsedLength();
    const tokens = parseBlock(length, level);
    position = writeBlock(position, tokens, start, parsedLength(), parsedLength() === length);
    if (position > 8 * output.length) return -1;
  } while (parsedLength() < length);
  const trailer = (position + 7) >> 3;
  outputView.setInt32(trailer, adler32(inputView, length));
  return deliverOutput(trailer + 4, output);
}
