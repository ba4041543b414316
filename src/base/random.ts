import { BtrfsError } from './errors.js';

/** Doty-Humphrey's sfc32 generator: the same seeds give the same numbers on every host. Not for secrets. */
export class SeededRandom {
  #a = 0;
  #b = 0;
  #c = 0;
  #counter = 1;

  /** Each seed is a safe integer. Further seeds pick independent streams under the first. */
  constructor(...seeds: number[]) {
    for (const seed of seeds) {
      if (!Number.isSafeInteger(seed)) throw new BtrfsError('EINVAL', `a seed must be a whole number, not ${seed}`);
      this.#b ^= seed;
      this.#c ^= Math.floor(seed / 2 ** 32);
      for (let i = 0; i < 12; i++) this.uint32();
    }
  }

  /** A whole number below 2^32. */
  uint32(): number {
    const result = (this.#a + this.#b + this.#counter) | 0;
    this.#counter = (this.#counter + 1) | 0;
    this.#a = this.#b ^ (this.#b >>> 9);
    this.#b = (this.#c + (this.#c << 3)) | 0;
    this.#c = (((this.#c << 21) | (this.#c >>> 11)) + result) | 0;
    return result >>> 0;
  }

  /** At least 0 and below 1, with 53 random bits. */
  fraction(): number {
    return ((this.uint32() >>> 11) * 2 ** 32 + this.uint32()) / 2 ** 53;
  }

  /** A whole number from 0 to `limit - 1`. */
  below(limit: number): number {
    return Math.floor(this.fraction() * limit);
  }

  /** True with the given probability. A certain outcome draws no number. */
  chance(probability: number): boolean {
    return probability >= 1 || (probability > 0 && this.fraction() < probability);
  }

  fill(bytes: Uint8Array): void {
    let word = 0;
    for (let i = 0; i < bytes.length; i++) {
      word = (i & 3) === 0 ? this.uint32() : word >>> 8;
      bytes[i] = word;
    }
  }
}
