import { BtrfsError } from '../base/errors.js';

/** Tells good bytes from bad ones, so that a read can turn to another copy. */
export interface Verifier {
  /** The size of the pieces that can be judged alone: a sector, or a tree block. */
  readonly unit: number;
  /** Set if it accepts anything, as for data without checksums. Such bytes never come from a stale device. */
  readonly blind?: boolean;
  /** What is wrong with `data[from, to)`, or nothing. `data` is the whole buffer of the read. */
  verify(data: Uint8Array, from: number, to: number): BtrfsError | undefined;
}

/** A verifier's finding that a tree block is whole, but of another generation. It has a counter of its own. */
export class WrongGeneration extends BtrfsError {
  constructor(reason: string) {
    super('EIO', reason);
  }
}

/** What a range of addresses should hold, for those who read it without a pointer: scrub, and partial parity writes. */
export interface Expectations {
  /** Whether the sector or tree block at `address` has a checksum to be judged by. */
  knows(address: number): boolean;
  /** What is wrong with `bytes` as that sector or tree block, or nothing. */
  faultOf(address: number, bytes: Uint8Array): BtrfsError | undefined;
}

export const NO_EXPECTATIONS: Expectations = { knows: () => false, faultOf: () => undefined };
