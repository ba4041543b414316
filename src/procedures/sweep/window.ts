import type { Chunk } from '../../format/chunk.js';
import type { ExpectedContents } from '../../space/expected-contents.js';
import type { Task } from '../../task/task.js';
import type { Member } from '../../volume/member.js';
import type { Mend, Repair } from '../../volume/repairs.js';
import type { Verifier } from '../../volume/verifier.js';
import type { Volume } from '../../volume/volume.js';

/** What becomes of the things that a sweep finds. Scrub mends them, and replace copies them. */
export interface Findings {
  /** A bad place, and its right bytes. */
  bad(mend: Mend): Task<void>;
  /** Parity that disagrees with its data, where no checksum tells which is right; and what would agree. */
  mismatch(mend: Mend): Task<void>;
  /** A sector or tree block whose right bytes were not found. `summed` tells whether a reader would notice. */
  lost(member: Member, address: number, length: number, cause: Repair['cause'], summed: boolean): void;
  /** Bytes in use that were looked at. */
  checked(member: Member, length: number, summed: boolean): void;
  /** The trees could not tell what a window of a device holds. It throws to end the sweep. */
  skipped(member: Member, length: number, error: unknown): void;
  /** If set, it takes the right bytes of all that the swept device has in use. */
  copy?(bytes: Uint8Array, offset: number): Task<void>;
}

/** A range of one stripe, or with parity the same range of all stripes, in whole rows. */
export interface Window {
  readonly volume: Volume;
  readonly chunk: Chunk;
  /** The swept device's stripe. */
  readonly stripe: number;
  /** Offsets in the stripe. */
  readonly from: number;
  readonly to: number;
  readonly expected: ExpectedContents;
  /** Room for the range of each stripe that is read. */
  readonly buffer: Uint8Array;
  readonly findings: Findings;
}

/** Judges a buffer that holds the bytes from `address` on: one tree block, or sectors of one kind. */
export function verifierFor(expected: ExpectedContents, address: number, unit: number, blind: boolean): Verifier {
  return {
    unit,
    blind,
    verify: (data, from, to) => (blind ? undefined : expected.faultOf(address + from, data.subarray(from, to))),
  };
}
