import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { decompressZstd } from '../../src/codec/zstd/decoder.js';
import { holds, runFactor, seed } from '../support/property.js';
import {
  compress,
  decompress,
  EXTENT,
  LEVELS,
  mixtures,
  needsZstd,
  noise,
  records,
  runZstd,
  text,
} from './zstd-samples.js';

const MAGIC = [0x28, 0xb5, 0x2f, 0xfd];
const prose = text.subarray(0, EXTENT);

function block(type, content, { last = true, size = content.length } = {}) {
  const header = (size << 3) | (type << 1) | Number(last);
  return [header & 0xff, (header >> 8) & 0xff, header >> 16, ...content];
}

/** A frame with a window of 128 KiB and no content size. */
function frameOf(...blocks) {
  return Buffer.from([...MAGIC, 0, 0x38, ...blocks.flat()]);
}

/** The literals `abc` and one sequence, each of whose codes is given as an RLE table. */
function oneSequence(literalCode, offsetCode, matchCode, stream) {
  return block(2, [3 << 3, 97, 98, 99, 1, 0x54, literalCode, offsetCode, matchCode, ...stream]);
}

describe('we decode what the zstd command writes', () => {
  const mixed = Buffer.concat([prose.subarray(0, 40_000), records(10_000), noise(3000), Buffer.alloc(9000)]);

  test.for([...LEVELS, 19].map((level) => `-${level}`).concat('--fast=5'))('with %s', (level, context) => {
    needsZstd(context);
    const frame = runZstd([level, `--stream-size=${mixed.length}`], mixed);
    expect(decompress(frame).equals(mixed)).toBe(true);
  });

  test.for(
    [
      ['-3'],
      ['-9', '--target-compressed-block-size=1500'],
      ['-5', '--zstd=wlog=10'],
      ['-1', '--no-compress-literals'],
    ].map((options) => options.join(' ')),
  )('in many blocks that share their tables, with %s', (options, context) => {
    needsZstd(context);
    const input = Buffer.concat([text.subarray(0, 300_000), Buffer.alloc(2 * EXTENT, 7), noise(2 * EXTENT), mixed]);
    expect(decompress(runZstd(options.split(' '), input), input.length).equals(input)).toBe(true);
  });

  test('for generated data', (context) => {
    needsZstd(context);
    const cases = fc.sample(fc.tuple(mixtures, fc.integer({ min: 1, max: 19 })), {
      seed,
      numRuns: Math.ceil(25 * runFactor),
    });
    for (const [input, level] of cases) {
      expect(decompress(runZstd([`-${level}`, `--stream-size=${input.length}`], input)).equals(input)).toBe(true);
    }
  });

  test('and agree with it on fields that it rarely writes', (context) => {
    needsZstd(context);
    const history = block(0, [...noise(20)], { last: false });
    const rleLiterals = block(2, [(20 << 3) | 1, 65, 0]);
    // No literals, and 32,512 matches of three bytes whose codes take no bits.
    const manySequences = block(2, [0, 0xff, 0, 0, 0x54, 0, 0, 0, 1]);
    const latestOffsetLessOne = [oneSequence(3, 3, 0, [0b1000]).with(0, 10 * 8 + 4), oneSequence(0, 1, 5, [0b11])];
    // An offset with 26 extra bits, in a window of 128 MiB.
    const gap = new Array(512).fill(block(1, [0], { last: false, size: EXTENT }));
    const farMatch = frameOf(history, ...gap, oneSequence(3, 26, 9, [23, 0, 0, 4])).fill(0x88, 5, 6);
    for (const frame of [
      frameOf(rleLiterals),
      frameOf(history, manySequences),
      frameOf(history, ...latestOffsetLessOne),
      farMatch,
    ]) {
      const expected = runZstd(['-d'], frame);
      expect(decompress(frame, expected.length).equals(expected)).toBe(true);
    }
  });
});

test('what follows the first frame is ignored', () => {
  for (const rest of [Buffer.alloc(4000), noise(100), compress(prose.subarray(0, 100))]) {
    expect(decompress(Buffer.concat([compress(records(5000)), rest])).equals(records(5000))).toBe(true);
  }
});

test('a frame that holds more than the output is cut', () => {
  const blocks = frameOf(block(0, [...prose.subarray(0, 4096)], { last: false }), block(1, [9], { size: EXTENT }));
  const cases = [
    [compress(prose), prose],
    [blocks, Buffer.concat([prose.subarray(0, 4096), Buffer.alloc(EXTENT, 9)])],
  ];
  for (const [frame, content] of cases) {
    for (const room of [0, 1, 4095, 4096, 4097, EXTENT - 1, EXTENT]) {
      const output = Buffer.alloc(room + 8, 0xee);
      expect(decompressZstd(frame, output.subarray(0, room))).toBe(room);
      expect(output.equals(Buffer.concat([content.subarray(0, room), Buffer.alloc(8, 0xee)]))).toBe(true);
    }
  }
});

describe('damaged data', () => {
  test.for([
    ['the magic number is wrong', Buffer.alloc(20)],
    ['a reserved bit is set in the frame header', Buffer.from([...MAGIC, 0x08, 0, ...block(0, [])])],
    ['the frame needs dictionary 7', Buffer.from([...MAGIC, 0x01, 0, 7, ...block(0, [])])],
    ['the frame holds 1 bytes and declares 2', Buffer.from([...MAGIC, 0x20, 2, ...block(0, [1])])],
    ['the frame is cut short', frameOf(block(0, [1], { last: false }))],
    ['the content does not match its checksum', Buffer.from([...MAGIC, 0x24, 1, ...block(0, [1]), 1, 2, 3, 4])],
    ['a block has the reserved type', frameOf(block(3, []))],
    ['a block is larger than 128 KiB', frameOf(block(1, [0], { size: EXTENT + 1 }))],
    ['the literals run past their block', frameOf(block(2, [9 << 3, 1, 0]))],
    ['a block has too many literals', frameOf(block(2, [0xfd, 0xff, 0xff, 1, 0]))],
    ['a block repeats a Huffman tree that was never given', frameOf(block(2, [0x13, 0x40, 0, 3, 0]))],
    ['a block repeats an FSE table that was never given', frameOf(block(2, [0, 1, 0xfc, 1]))],
    ['a sequence code is out of range', frameOf(oneSequence(36, 0, 0, [1]))],
    ['the sequences use more literals than there are', frameOf(oneSequence(4, 0, 0, [1]))],
    ['a match starts before the data', frameOf(oneSequence(3, 2, 0, [0b111]))],
    ['a match starts before the data', frameOf(oneSequence(3, 31, 0, [0xff, 0xff, 0xff, 0xff]))],
    ['a match has an offset of zero', frameOf(oneSequence(0, 1, 0, [0b11]))],
    ['a block decodes to more than a block may hold', frameOf(oneSequence(3, 0, 52, [0xff, 0xff, 1]))],
    ['a bit stream has no end mark', frameOf(oneSequence(3, 0, 0, [0]))],
    ['the sequences are cut short', frameOf(oneSequence(3, 2, 0, [1]))],
    ['bits are left over after the sequences', frameOf(oneSequence(3, 0, 0, [2]))],
  ])('is named: %s', ([cause, frame]) => {
    // An earlier frame must not lend its tables or its bytes.
    decompress(compress(prose.subarray(0, 3000)));
    expect(() => decompress(frame)).toThrow(`EIO: damaged zstd data: ${cause}`);
  });

  const frames = [
    prose.subarray(0, 200),
    prose.subarray(0, 3000),
    records(2000),
    noise(900, 2, (fraction) => fraction * 9),
  ].map((input) => compress(input, 7));

  test('includes every frame that is cut short', () => {
    for (let length = 0; length < frames[0].length; length++) {
      expect(() => decompress(frames[0].subarray(0, length), 200)).toThrow('damaged zstd data');
    }
  });

  test('gives EIO or some bytes, the same whatever was decoded before', () => {
    const outcome = (frame) => {
      try {
        return decompress(frame, 3000).toString('latin1');
      } catch (error) {
        if (error.code !== 'EIO') throw error;
        return undefined;
      }
    };
    const edits = fc.array(fc.tuple(fc.oneof(fc.nat(60), fc.nat()), fc.nat(255)), { minLength: 1, maxLength: 4 });
    holds(
      fc.property(fc.nat(frames.length - 1), edits, (choice, changes) => {
        const frame = Buffer.from(frames[choice]);
        for (const [at, byte] of changes) frame[4 + (at % (frame.length - 4))] = byte;
        const first = outcome(frame);
        outcome(frames[(choice + 1) % frames.length]);
        return outcome(frame) === first;
      }),
      1500,
    );
  });
});
