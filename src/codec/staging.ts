// The zlib and LZO codecs copy their input here and build their output here. The copies cost a few microseconds an
// extent, and buy inner loops that work on whole words, overrun into slack, and know their arrays at compile time.
// The system maps these pages only when they are first touched.
import { viewOf } from '../base/bytes.js';
import { BtrfsError } from '../base/errors.js';

/** The most file data that one compressed extent holds. */
export const MAX_COMPRESSED_EXTENT_BYTES = 128 * 1024;

/** More than any encoder makes of an extent, so whatever follows in an input is padding. */
const MAX_STREAM_BYTES = 160 * 1024;
const ZEROS_AFTER_INPUT = 64;

const input = new Uint8Array(MAX_STREAM_BYTES + ZEROS_AFTER_INPUT);
/** Room for an extent, one more LZO segment of the largest sector size, and slack. */
const output = new Uint8Array(MAX_COMPRESSED_EXTENT_BYTES + 65 * 1024);

/** The two areas. Bind them to a module's own constants: the compiler does not treat imports as constant. */
export const staging = { input, inputView: viewOf(input), output, outputView: viewOf(output) } as const;

/** The error for a stream that cannot be decoded. */
export function damaged(name: string, cause: string): BtrfsError {
  return new BtrfsError('EIO', `damaged ${name} data: ${cause}`);
}

/** Refuses more file data than an extent holds. */
export function checkExtentLength(length: number): void {
  if (length > MAX_COMPRESSED_EXTENT_BYTES) {
    throw new BtrfsError(
      'EINVAL',
      `a compressed extent holds at most ${MAX_COMPRESSED_EXTENT_BYTES} bytes, not ${length}`,
    );
  }
}

/** Copies `bytes` to the input area, with zeros after them, and returns how many it took. */
export function stageInput(bytes: Uint8Array): number {
  const length = Math.min(bytes.length, MAX_STREAM_BYTES);
  input.set(length < bytes.length ? bytes.subarray(0, length) : bytes);
  input.fill(0, length, length + ZEROS_AFTER_INPUT);
  return length;
}

/** Copies the start of the output area to `destination` and returns its length, or -1 if it does not fit. */
export function deliverOutput(length: number, destination: Uint8Array): number {
  if (length > destination.length) return -1;
  destination.set(output.subarray(0, length));
  return length;
}
