import { xxhash } from '../checksum/xxhash.js';
import { BlockDecoder, readBlockHeader } from './block-decoder.js';
import { BLOCK_HEADER_SIZE, BlockType, damaged, MAX_BLOCK_SIZE } from './format.js';
import { readFrameHeader, readNumber } from './frame-header.js';
import { lazily } from './workspace.js';

/** A block with long and short runs of literals, long, short and overlapping matches, and each repeat offset. */
const SAMPLE_BLOCK = Uint8Array.of(117, 11, 0, 6, 0, 32, 128, 151, 206, 101, 6, 86, 97, 174, 100, 160, 14, 169, 34, 5);

// V8 compiles the loop over sequences anew for each path that it meets late, so it is shown all of them first.
const extentDecoder = lazily(() => {
  const decoder = new BlockDecoder(MAX_BLOCK_SIZE);
  const { length: size } = SAMPLE_BLOCK;
  for (let run = 0; run < 8; run++) {
    decoder.startFrame();
    decoder.decode({ last: true, type: BlockType.compressed, size, storedSize: size }, SAMPLE_BLOCK);
  }
  return decoder;
});

function verifyChecksum(content: Uint8Array, stored: number): void {
  const digest = new Uint8Array(xxhash.size);
  xxhash.digest(content, 0, content.length, digest, 0);
  if (readNumber(digest, 0, 4) !== stored) throw damaged('the content does not match its checksum');
}

/**
 * Decodes the first frame of `input` into `output`, and returns the bytes produced. Whatever follows the frame is
 * ignored, and a frame that holds more than `output` does is cut there. Damaged input throws `EIO`.
 */
export function decompressZstd(input: Uint8Array, output: Uint8Array): number {
  const frame = readFrameHeader(input);
  if (frame.dictionary !== 0) throw damaged(`the frame needs dictionary ${frame.dictionary}, and btrfs has none`);
  const decoder = output.length <= MAX_BLOCK_SIZE ? extentDecoder() : new BlockDecoder(output.length);
  decoder.startFrame();
  let at = frame.size;
  let complete = false;
  while (!complete && decoder.position <= output.length) {
    const start = at + BLOCK_HEADER_SIZE;
    if (start > input.length) throw damaged('the frame is cut short');
    const block = readBlockHeader(input, at);
    at = start + block.storedSize;
    if (at > input.length) throw damaged('the frame is cut short');
    decoder.decode(block, input.subarray(start, at));
    complete = block.last;
  }

  const content = decoder.memory.bytes.subarray(0, decoder.position);
  if (complete && (frame.contentSize ?? content.length) !== content.length) {
    throw damaged(`the frame holds ${content.length} bytes and declares ${frame.contentSize}`);
  }
  if (complete && frame.hasChecksum) verifyChecksum(content, readNumber(input, at, 4));
  const produced = Math.min(content.length, output.length);
  output.set(content.subarray(0, produced));
  return produced;
}
