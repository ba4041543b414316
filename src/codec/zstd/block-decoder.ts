import { BLOCK_START, blockMemory } from './bit-reader.js';
import { BlockType, damaged, LiteralsType, LONG_SEQUENCE_COUNT, MAX_BLOCK_SIZE } from './format.js';
import { decodeFourStreams, decodeOneStream, newHuffmanTable, readHuffmanTable } from './huffman-decoder.js';
import {
  type BlockTarget,
  COPY_SLACK,
  readSequenceTables,
  sequenceRunner,
  type SequenceRunner,
  SequenceState,
} from './sequence-decoder.js';
import { Memory } from './workspace.js';

/** What the three bytes before a block say. */
export interface BlockHeader {
  readonly last: boolean;
  readonly type: number;
  /** The bytes that follow the header. */
  readonly storedSize: number;
  /** The size field itself, which for an RLE block is the decoded size. */
  readonly size: number;
}

/** Parses the block header at `at`, which the caller has made sure is there. */
export function readBlockHeader(input: Uint8Array, at: number): BlockHeader {
  const header = input[at] | (input[at + 1] << 8) | (input[at + 2] << 16);
  const type = (header >> 1) & 3;
  const size = header >> 3;
  if (type > BlockType.compressed) throw damaged('a block has the reserved type');
  if (size > MAX_BLOCK_SIZE) throw damaged('a block is larger than 128 KiB');
  return { last: (header & 1) === 1, type, size, storedSize: type === BlockType.rle ? 1 : size };
}

/**
 * Decodes the blocks of a frame one by one, appending to `memory` at `position`, and holds all that passes from block to
 * block. It knows nothing of where blocks come from. Between blocks, an owner may move the last window of the output to
 * the front of `memory` and lower `position` to match.
 */
export class BlockDecoder implements BlockTarget {
  readonly memory: Memory;
  position = 0;
  literalsStart = 0;
  literalsEnd = 0;
  private readonly literalsArea: number;
  private readonly sequences = new SequenceState();
  private readonly runSequences: SequenceRunner;
  private readonly huffmanTable = newHuffmanTable();
  private hasHuffmanTable = false;

  /** A block may be decoded whenever `position` is at most `capacity`. */
  constructor(capacity: number) {
    this.literalsArea = capacity + MAX_BLOCK_SIZE + COPY_SLACK;
    this.memory = new Memory(this.literalsArea + MAX_BLOCK_SIZE + COPY_SLACK);
    this.runSequences = sequenceRunner(this.sequences, this.memory);
  }

  /** Forgets the previous frame. */
  startFrame(): void {
    this.position = 0;
    this.hasHuffmanTable = false;
    this.sequences.reset();
  }

  /** Appends the block whose stored bytes are `content`. */
  decode(header: BlockHeader, content: Uint8Array): void {
    if (header.type === BlockType.compressed) return this.decodeCompressed(content);
    if (header.type === BlockType.raw) this.memory.bytes.set(content, this.position);
    else this.memory.bytes.fill(content[0], this.position, this.position + header.size);
    this.position += header.size;
  }

  private decodeCompressed(content: Uint8Array): void {
    const { bytes, view } = blockMemory();
    bytes.set(content, BLOCK_START);
    const end = BLOCK_START + content.length;
    const limit = this.position + MAX_BLOCK_SIZE;
    let at = this.readLiterals(end);

    let count = bytes[at++];
    if (count === 255) {
      count = view.getUint16(at, true) + LONG_SEQUENCE_COUNT;
      at += 2;
    } else if (count >= 128) {
      count = ((count - 128) << 8) + bytes[at++];
    }
    if (at > end) throw damaged('a block ends before its sequences');
    if (count > 0) this.runSequences(readSequenceTables(this.sequences, at, end), end, count, this, limit);
    else if (at < end) throw damaged('bytes are left over in a block without sequences');

    const rest = this.literalsEnd - this.literalsStart;
    if (this.position + rest > limit) throw damaged('a block decodes to more than a block may hold');
    this.memory.bytes.copyWithin(this.position, this.literalsStart, this.literalsEnd);
    this.position += rest;
  }

  /** Decodes the literals section, and returns the position after it. */
  private readLiterals(end: number): number {
    const { bytes, view } = blockMemory();
    const header = view.getInt32(BLOCK_START, true);
    const type = header & 3;
    const sizeFormat = (header >> 2) & 3;
    if (type === LiteralsType.raw || type === LiteralsType.rle) {
      const headerSize = sizeFormat === 1 ? 2 : sizeFormat === 3 ? 3 : 1;
      const count = (header & ~(-1 << (8 * headerSize))) >> (headerSize === 1 ? 3 : 4);
      const start = BLOCK_START + headerSize;
      const after = start + (type === LiteralsType.raw ? count : 1);
      this.expectLiterals(count, after, end);
      if (type === LiteralsType.raw) this.memory.bytes.set(bytes.subarray(start, after), this.literalsStart);
      else this.memory.bytes.fill(bytes[start], this.literalsStart, this.literalsEnd);
      return after;
    }

    const headerSize = Math.max(sizeFormat, 1) + 2;
    const width = 4 * headerSize - 2;
    const count = (header >> 4) & ~(-1 << width);
    let start = BLOCK_START + headerSize;
    const after = start + (view.getInt32(start - 4, true) >>> (32 - width));
    this.expectLiterals(count, after, end);
    if (type === LiteralsType.compressed) {
      start = readHuffmanTable(this.huffmanTable, start, after);
      this.hasHuffmanTable = true;
    }
    if (!this.hasHuffmanTable) throw damaged('a block repeats a Huffman tree that was never given');
    const decodeStreams = sizeFormat === 0 ? decodeOneStream : decodeFourStreams;
    decodeStreams(this.huffmanTable, start, after, this.memory.view, this.literalsStart, count);
    return after;
  }

  private expectLiterals(count: number, sectionEnd: number, blockEnd: number): void {
    if (sectionEnd > blockEnd) throw damaged('the literals run past their block');
    if (count > MAX_BLOCK_SIZE) throw damaged('a block has too many literals');
    this.literalsStart = this.literalsArea;
    this.literalsEnd = this.literalsArea + count;
  }
}
