import { BtrfsError } from '../base/errors.js';
import type { Task } from '../task/task.js';
import type { Location, Placed } from './redundancy.js';

/** What one device gave for a range: a copy, or a column of a parity row. */
export interface Stored extends Placed {
  /** Why `bytes` holds nothing. */
  readonly failure?: BtrfsError;
  /** Whether it was read, from a device that is not known to lack a write there. */
  readonly trusted: boolean;
}

/** Reads a place. A device's failure is part of the result. */
export function* readStored({ member, offset }: Location, bytes: Uint8Array): Task<Stored> {
  if (!member.device) return { member, offset, bytes, failure: member.absence(), trusted: false };
  const trusted = member.holds(offset, bytes.length);
  try {
    yield* member.read(bytes, offset);
    return { member, offset, bytes, failure: undefined, trusted };
  } catch (failure) {
    if (!(failure instanceof BtrfsError)) throw failure;
    return { member, offset, bytes, failure, trusted: false };
  }
}

/** `[from, to)` of what was read. */
export function partOf({ member, offset, bytes, failure, trusted }: Stored, from: number, to: number): Stored {
  return { member, offset: offset + from, bytes: bytes.subarray(from, to), failure, trusted };
}

/** The indexes of those that fail `test`. */
export function failing<T>(items: readonly T[], test: (item: T) => unknown): number[] {
  return items.flatMap((item, index) => (test(item) ? [] : [index]));
}
