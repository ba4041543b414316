// btrfs states most facts twice: a pointer and its backref, a directory entry and its inode ref. To match them without
// keeping either, one side adds a 64-bit hash of each fact to a sum and the other side subtracts it. Only where a sum
// is not 0 are the facts gone through again and kept, to say which differ.

import { highHalf } from '../../base/bytes.js';

const BUCKETS = 4096;
/** Bounds the memory of the second reading to a sixteenth of the facts. */
const MOST_SUSPECTS = 256;

/** The hash of one fact, in two halves. */
export class FactHash {
  low = 0;
  high = 0;

  start(value: number): this {
    this.low = 0x243f6a88;
    this.high = 0x13198a2e;
    return this.add(value);
  }

  add(value: number): this {
    this.mix(value | 0);
    this.mix(highHalf(value));
    return this;
  }

  addBytes(view: DataView, start: number, end: number): this {
    let at = start;
    for (; at + 4 <= end; at += 4) this.mix(view.getInt32(at, true));
    for (; at < end; at++) this.mix(view.getUint8(at));
    return this.add(end - start);
  }

  private mix(word: number): void {
    const low = Math.imul(this.low ^ word, 0x9e3779b1);
    const high = Math.imul(this.high + (low ^ (low >>> 15)), 0x85ebca6b);
    this.high = high ^ (high >>> 13);
    this.low = ((low << 13) | (low >>> 19)) ^ high;
  }
}

/** A fact that one side states more often than the other. */
export interface Mismatch<Fact> {
  readonly fact: Fact;
  count: number;
}

/** Finds the facts whose counts do not cancel, in two readings. */
export class Reconciler<Fact> {
  private readonly sums = new Int32Array(2 * BUCKETS);
  private suspects?: Set<number>;
  private readonly kept = new Map<string, Mismatch<Fact>>();

  /** Counts a fact. Those of one `group` are kept together. Tells whether the caller is to `keep` it. */
  count(hash: FactHash, group: number, count: number): boolean {
    const bucket = group & (BUCKETS - 1);
    if (this.suspects) return this.suspects.has(bucket);
    this.sums[2 * bucket] += Math.imul(hash.low, count);
    this.sums[2 * bucket + 1] += Math.imul(hash.high, count);
    return false;
  }

  keep(hash: FactHash, fact: Fact, count: number): void {
    const key = `${hash.low} ${hash.high}`;
    const leftover = this.kept.get(key);
    if (!leftover) this.kept.set(key, { fact, count });
    else if ((leftover.count += count) === 0) this.kept.delete(key);
  }

  /** Ends the first reading. Tells whether a second one is needed. */
  findSuspects(): boolean {
    const suspects = (this.suspects = new Set());
    for (let i = 0; i < this.sums.length && suspects.size < MOST_SUSPECTS; i++) {
      if (this.sums[i] !== 0) suspects.add(i >> 1);
    }
    return suspects.size > 0;
  }

  /** What the second reading left. */
  mismatches(): Mismatch<Fact>[] {
    return [...this.kept.values()].filter(({ count }) => count !== 0);
  }
}
