import { ByteReader } from '../../base/byte-reader.js';
import { BtrfsError } from '../../base/errors.js';
import { formatSize, MiB } from '../../base/size.js';
import { XxhashStream } from '../checksum/xxhash.js';
import { BlockDecoder, readBlockHeader } from './block-decoder.js';
import { BLOCK_HEADER_SIZE, damaged, MAX_BLOCK_SIZE } from './format.js';
import { type FrameHeader, LONGEST_FRAME_HEADER, readFrameHeader, readNumber } from './frame-header.js';

const SKIPPABLE_MAGIC = 0x184d2a50;
/** What the `zstd` command accepts unless it is told otherwise. A few bytes of input can fill a whole window. */
const LARGEST_WINDOW = 128 * MiB;

function unsupported(need: string): BtrfsError {
  return new BtrfsError('ENOTSUP', `the zstd data needs ${need}: decompress it with the zstd command first`);
}

/** A frame of unknown size may declare any window, as long as it turns out too short to need it. */
function requireWindow({ windowSize }: FrameHeader, contentSize: number): void {
  if (Math.min(windowSize, contentSize) <= LARGEST_WINDOW) return;
  throw unsupported(`a window of ${formatSize(windowSize)}, and the most is ${formatSize(LARGEST_WINDOW)}`);
}

/** Decodes a zstd file of any number of frames. Each chunk is valid until the next is asked for. */
export async function* decompressZstdStream(source: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const input = new ByteReader(source, 'the zstd data');
  const stored = new Uint8Array(MAX_BLOCK_SIZE);
  let decoder: BlockDecoder | undefined;
  let capacity = 0;
  try {
    while (!(await input.atEnd())) {
      const start = await input.peek(LONGEST_FRAME_HEADER);
      if (readNumber(start, 0, 4) >>> 4 === SKIPPABLE_MAGIC >>> 4) {
        await input.skip(8 + readNumber(start, 4, 4));
        continue;
      }
      const frame = readFrameHeader(start);
      if (frame.dictionary !== 0) throw unsupported(`dictionary ${frame.dictionary}`);
      requireWindow(frame, frame.contentSize ?? 0);
      await input.skip(frame.size);
      const window = Math.min(frame.windowSize, frame.contentSize ?? Infinity, LARGEST_WINDOW);
      // The system maps only the pages that the frame turns out to fill.
      const wanted = window + Math.max(Math.floor(window / 2), 4 * MiB);
      if (!decoder || wanted > capacity) decoder = new BlockDecoder((capacity = wanted));
      yield* decodeFrame(input, frame, decoder, { window, capacity, stored });
    }
  } finally {
    input.close();
  }
}

async function* decodeFrame(
  input: ByteReader,
  frame: FrameHeader,
  decoder: BlockDecoder,
  { window, capacity, stored }: { window: number; capacity: number; stored: Uint8Array },
): AsyncGenerator<Uint8Array> {
  const { bytes } = decoder.memory;
  const hash = frame.hasChecksum ? new XxhashStream() : undefined;
  let total = 0;
  decoder.startFrame();
  for (let last = false; !last;) {
    const block = readBlockHeader(await input.bytes(BLOCK_HEADER_SIZE), 0);
    const content = stored.subarray(0, block.storedSize);
    await input.read(content);
    if (decoder.position > capacity) {
      bytes.copyWithin(0, decoder.position - window, decoder.position);
      decoder.position = window;
    }
    const start = decoder.position;
    decoder.decode(block, content);
    const output = bytes.subarray(start, decoder.position);
    hash?.update(output);
    total += output.length;
    requireWindow(frame, total);
    last = block.last;
    yield output;
  }
  if ((frame.contentSize ?? total) !== total) {
    throw damaged(`the frame holds ${total} bytes and declares ${frame.contentSize}`);
  }
  if (hash && hash.lowHalf() !== readNumber(await input.bytes(4), 0, 4)) {
    throw damaged('the content does not match its checksum');
  }
}
