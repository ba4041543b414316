import { bitsAt as importedBitsAt, blockMemory, endMarkOf } from './bit-reader.js';
import * as format from './format.js';
import { buildDecodingTable, readDistribution } from './fse-decoder.js';
import { lazily, type Memory } from './workspace.js';

// V8 folds a module's own constants into its loops, but loads imported ones at every use.
const { damaged, LITERAL_LENGTH_CODES, MATCH_LENGTH_CODES, SEQUENCE_FIELDS, TableMode } = format;
const bitsAt = importedBitsAt;

/** The entries kept for each field's table. */
const TABLE_SIZE = 512;
/** From this length on, a native copy pays for its call. */
const LONG_COPY = 160;
/**
 * The first sequences of a block are run one call each. V8 counts only calls that end in its unoptimised code towards
 * compiling a whole function, so without these it may stay for good in its mid-loop code, which is a quarter slower.
 */
const SINGLE_STEPS = 96;
/** How far a copy may run past its end. */
export const COPY_SLACK = 32;

const workspace = lazily(() => ({ distribution: format.newDistribution() }));

/** What the sequences of a block inherit from the blocks before it. */
export class SequenceState {
  readonly tables = new Int32Array(SEQUENCE_FIELDS.length * TABLE_SIZE);
  /** The size of each table as a power of two, or -1 before the frame has given one. */
  readonly logs = new Int32Array(SEQUENCE_FIELDS.length);
  readonly repeatOffsets = new Int32Array(3);

  /** Returns to the state at the start of a frame. */
  reset(): void {
    this.logs.fill(-1);
    this.repeatOffsets.set([1, 4, 8]);
  }
}

/** Reads the modes and tables at `start` of the block, and returns the position after them. */
export function readSequenceTables(state: SequenceState, start: number, end: number): number {
  const { bytes } = blockMemory();
  const { distribution } = workspace();
  const modes = bytes[start];
  if ((modes & 3) !== 0) throw damaged('reserved bits are set in a sequences header');
  let position = start + 1;
  for (const { index, maxLog, maxSymbol, predefined } of SEQUENCE_FIELDS) {
    if (position >= end) throw damaged('a sequences header is cut short');
    const mode = (modes >> (6 - 2 * index)) & 3;
    if (mode === TableMode.repeat) {
      if (state.logs[index] < 0) throw damaged('a block repeats an FSE table that was never given');
      continue;
    }
    if (mode === TableMode.rle) {
      if (bytes[position] > maxSymbol) throw damaged('a sequence code is out of range');
      format.setSingleSymbol(distribution, bytes[position++]);
    } else if (mode === TableMode.compressed) {
      position = readDistribution(distribution, position, end, maxLog, maxSymbol);
    }
    const chosen = mode === TableMode.predefined ? predefined : distribution;
    buildDecodingTable(chosen, state.tables, index * TABLE_SIZE);
    state.logs[index] = chosen.log;
  }
  return position;
}

function copyEight(view: DataView, to: number, from: number): void {
  view.setInt32(to, view.getInt32(from, true), true);
  view.setInt32((to + 4) | 0, view.getInt32((from + 4) | 0, true), true);
}

/** Copies a match of any length and overlap, doubling the run that repeats. */
function copyLongMatch(bytes: Uint8Array, to: number, from: number, end: number): void {
  while (to < end) {
    const length = Math.min(to - from, end - to);
    bytes.copyWithin(to, from, from + length);
    to += length;
  }
}

/** How far a block's output has got. Its literals wait in the same memory, so that one view serves every copy. */
export interface BlockTarget {
  /** The end of what has been decoded. Matches reach back as far as position 0. */
  position: number;
  /** The part of the literals that has not been copied yet. */
  literalsStart: number;
  literalsEnd: number;
}

/**
 * Decodes `count` sequences from the stream between `start` and `end` of the block, and carries them out. The output
 * may grow up to `limit`.
 */
export type SequenceRunner = (start: number, end: number, count: number, target: BlockTarget, limit: number) => void;

/** The runner for one decoder. As a closure it has its arrays compiled in as constants, which is about 10% faster. */
export function sequenceRunner({ tables, logs, repeatOffsets }: SequenceState, memory: Memory): SequenceRunner {
  const { bytes, view } = memory;
  const stream = blockMemory().view;
  /** Between batches: the current table entry of each field, then the position in the stream. */
  const cursor = new Int32Array(4);

  function runSequences(start: number, end: number, count: number, target: BlockTarget, limit: number): void {
    let position = endMarkOf(start, end);
    for (let field = 0; field < SEQUENCE_FIELDS.length; field++) {
      position -= logs[field];
      cursor[field] = tables[field * TABLE_SIZE + bitsAt(stream, position, logs[field])];
    }
    cursor[3] = position;
    let left = count;
    for (; left > 1 && left > count - SINGLE_STEPS; left--) runBatch(start * 8, left, left - 1, target, limit);
    runBatch(start * 8, left, 0, target, limit);
    if (cursor[3] !== start * 8) throw damaged('bits are left over after the sequences');
  }

  /** Goes on with `left` sequences to go, until only `rest` are. The stream begins at bit `floor`. */
  function runBatch(floor: number, left: number, rest: number, target: BlockTarget, limit: number): void {
    const literalsEnd = target.literalsEnd | 0;
    let literal = target.literalsStart | 0;
    let out = target.position | 0;
    let offset = repeatOffsets[0];
    let secondOffset = repeatOffsets[1];
    let thirdOffset = repeatOffsets[2];
    let literalEntry = cursor[0];
    let offsetEntry = cursor[1];
    let matchEntry = cursor[2];
    let position = cursor[3];
    limit |= 0;
    left |= 0;

    do {
      const offsetCode = (offsetEntry >> 8) & 0xff;
      let literalLength = (literalEntry >> 8) & 0xff;
      position = (position - offsetCode) | 0;
      if (offsetCode > 1) {
        thirdOffset = secondOffset;
        secondOffset = offset;
        offset = ((1 << offsetCode) - 3 + bitsAt(stream, position, offsetCode)) | 0;
        if (offsetCode > 25) offset = farOffset(position, offsetCode);
      } else {
        const choice = (offsetCode + bitsAt(stream, position, offsetCode) + ((literalLength - 1) >>> 31)) | 0;
        if (choice !== 0) {
          let chosen = (offset - 1) | 0;
          if (choice < 3) chosen = choice === 1 ? secondOffset : thirdOffset;
          if (choice !== 1) thirdOffset = secondOffset;
          secondOffset = offset;
          offset = chosen;
        }
      }
      let matchLength = ((matchEntry >> 8) & 0xff) + 3;
      if (matchLength > 34) {
        const code = MATCH_LENGTH_CODES[matchLength - 3];
        position = (position - (code & 0xff)) | 0;
        matchLength = ((code >> 8) + bitsAt(stream, position, code)) | 0;
      }
      if (literalLength > 15) {
        const code = LITERAL_LENGTH_CODES[literalLength];
        position = (position - (code & 0xff)) | 0;
        literalLength = ((code >> 8) + bitsAt(stream, position, code)) | 0;
      }
      if (position < floor) throw damaged('the sequences are cut short');
      if (left > 1) {
        // A shift uses only the low five bits of its count, so an entry can stand for its own number of bits.
        position = (position - (literalEntry & 0xff)) | 0;
        literalEntry = tables[((literalEntry >> 16) + bitsAt(stream, position, literalEntry)) | 0];
        position = (position - (matchEntry & 0xff)) | 0;
        matchEntry = tables[((matchEntry >> 16) + bitsAt(stream, position, matchEntry)) | 0];
        position = (position - (offsetEntry & 0xff)) | 0;
        offsetEntry = tables[((offsetEntry >> 16) + bitsAt(stream, position, offsetEntry)) | 0];
      }

      const matchStart = (out + literalLength) | 0;
      const matchEnd = (matchStart + matchLength) | 0;
      const nextLiteral = (literal + literalLength) | 0;
      const from = (matchStart - offset) | 0;
      if (nextLiteral > literalsEnd) throw damaged('the sequences use more literals than there are');
      if (matchEnd > limit) throw damaged('a block decodes to more than a block may hold');
      if (from < 0) throw damaged('a match starts before the data');

      copyEight(view, out, literal);
      if (literalLength > 8) {
        if (literalLength >= LONG_COPY) bytes.copyWithin(out, literal, nextLiteral);
        else for (let i = 8; i < literalLength; i = (i + 8) | 0) copyEight(view, (out + i) | 0, (literal + i) | 0);
      }
      if (offset >= 4 && matchLength < LONG_COPY) {
        let i = 0;
        do {
          copyEight(view, (matchStart + i) | 0, (from + i) | 0);
          copyEight(view, (matchStart + i + 8) | 0, (from + i + 8) | 0);
          i = (i + 16) | 0;
        } while (i < matchLength);
      } else if (offset === 0) {
        throw damaged('a match has an offset of zero');
      } else if (matchLength < LONG_COPY) {
        for (let i = 0; i < matchLength; i++) view.setUint8(matchStart + i, view.getUint8(from + i));
      } else {
        copyLongMatch(bytes, matchStart, from, matchEnd);
      }
      literal = nextLiteral;
      out = matchEnd;
      left = (left - 1) | 0;
    } while (left > rest);

    cursor[0] = literalEntry;
    cursor[1] = offsetEntry;
    cursor[2] = matchEntry;
    cursor[3] = position;
    repeatOffsets[0] = offset;
    repeatOffsets[1] = secondOffset;
    repeatOffsets[2] = thirdOffset;
    target.literalsStart = literal;
    target.position = out;
  }

  return runSequences;
}

/** An offset with more extra bits than one read gives. */
function farOffset(position: number, code: number): number {
  if (code > 30) throw damaged('a match starts before the data');
  const { view } = blockMemory();
  return (1 << code) - 3 + (bitsAt(view, position + 16, code - 16) << 16) + bitsAt(view, position, 16);
}
