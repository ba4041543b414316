import { MAX_BLOCK_SIZE } from './format.js';
import { lazily, Memory } from './workspace.js';

/**
 * The frame that is being written. Nothing checks for room: a literal takes at most 11 bits, and a sequence, which
 * stands for three bytes or more, takes 43 bits plus less than its own length.
 */
export const frameMemory = lazily(() => new Memory(3 * MAX_BLOCK_SIZE));

/** Appends bits to the frame, lowest first. The loops that matter for speed keep the same state in local variables. */
export class BitWriter {
  constructor(
    private at: number,
    private pending = 0,
    private pendingBits = 0,
  ) {}

  /** Appends the low `count` bits of `value`, at most 24. */
  write(value: number, count: number): void {
    const word = this.pending | ((value & ~(-1 << count)) << this.pendingBits);
    const bits = this.pendingBits + count;
    frameMemory().view.setInt32(this.at, word, true);
    this.at += bits >> 3;
    this.pending = word >> (bits & 24);
    this.pendingBits = bits & 7;
  }

  /** The position after the last byte that holds a bit. */
  get end(): number {
    return this.at + Math.sign(this.pendingBits);
  }

  /** Ends a stream that will be read backwards, and returns the position after it. */
  finishWithMark(): number {
    this.write(1, 1);
    return this.end;
  }
}
