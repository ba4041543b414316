import { damaged, FRAME_MAGIC, SINGLE_SEGMENT } from './format.js';

const HAS_CHECKSUM = 0x04;
const RESERVED = 0x08;
/** What a content size of two bytes counts from. */
const TWO_BYTE_BIAS = 256;

export const LONGEST_FRAME_HEADER = 18;

/** What a frame says of itself. */
export interface FrameHeader {
  /** The length of the header. */
  readonly size: number;
  readonly contentSize: number | undefined;
  /** How far back a match may reach. */
  readonly windowSize: number;
  readonly hasChecksum: boolean;
  /** The id of the dictionary that it needs, or 0. */
  readonly dictionary: number;
}

/** The little-endian number of `size` bytes at `at`. */
export function readNumber(input: Uint8Array, at: number, size: number): number {
  if (at + size > input.length) throw damaged('the frame is cut short');
  let value = 0;
  for (let i = size - 1; i >= 0; i--) value = value * 256 + input[at + i];
  return value;
}

/** Parses the header at the start of `input`. */
export function readFrameHeader(input: Uint8Array): FrameHeader {
  if (readNumber(input, 0, 4) !== FRAME_MAGIC) throw damaged('the magic number is wrong');
  const descriptor = readNumber(input, 4, 1);
  if (descriptor & RESERVED) throw damaged('a reserved bit is set in the frame header');
  const singleSegment = (descriptor & SINGLE_SEGMENT) !== 0;
  const dictionaryAt = singleSegment ? 5 : 6;
  const dictionaryBytes = (1 << (descriptor & 3)) >> 1;
  const dictionary = readNumber(input, dictionaryAt, dictionaryBytes);
  const sizeAt = dictionaryAt + dictionaryBytes;
  const sizeBytes = descriptor >> 6 > 0 || singleSegment ? 1 << (descriptor >> 6) : 0;
  const contentSize = readNumber(input, sizeAt, sizeBytes) + (sizeBytes === 2 ? TWO_BYTE_BIAS : 0);
  return {
    size: sizeAt + sizeBytes,
    contentSize: sizeBytes > 0 ? contentSize : undefined,
    windowSize: singleSegment ? contentSize : 2 ** (7 + (input[5] >> 3)) * (8 + (input[5] & 7)),
    hasChecksum: (descriptor & HAS_CHECKSUM) !== 0,
    dictionary,
  };
}

/** Writes the header of a frame whose window is its content, and returns its length. */
export function writeFrameHeader(view: DataView, contentSize: number): number {
  const sizeFlag = contentSize < TWO_BYTE_BIAS ? 0 : contentSize < TWO_BYTE_BIAS + 0x10000 ? 1 : 2;
  view.setUint32(0, FRAME_MAGIC, true);
  view.setUint8(4, (sizeFlag << 6) | SINGLE_SEGMENT);
  view.setUint32(5, contentSize - (sizeFlag === 1 ? TWO_BYTE_BIAS : 0), true);
  return 5 + (1 << sizeFlag);
}
