import type { BtrfsError } from '../base/errors.js';
import { type Chunk, STRIPE_LENGTH } from '../format/chunk.js';
import { agreesWithParity, erasures, parityOf, rebuildData, sameColumns } from './parity.js';
import { causeOf, type Mend } from './repairs.js';
import { failing, type Stored } from './stored.js';
import { dataColumns } from './stripe-map.js';
import type { Expectations } from './verifier.js';

/** The best account of one slice of a parity row: the same sector, or tree block, of each column. */
export interface Solution {
  /** What each column should hold, data and parity, as far as that is known. */
  readonly columns: readonly Uint8Array[];
  /** The columns of present devices that hold something else. */
  readonly mends: readonly Mend[];
  /** The data columns whose right contents were not found. */
  readonly unsolved: readonly number[];
}

/** The columns to do without: the unread ones, and those of stale devices if parity can make up for them too. */
export function lostColumns(stored: readonly Stored[], parity: number): number[] {
  const untrusted = failing(stored, ({ trusted }) => trusted);
  return untrusted.length <= parity ? untrusted : failing(stored, ({ failure }) => !failure);
}

/** All the columns, with the `erased` ones rebuilt; or nothing, if the parity that is left contradicts them. */
export function completeRow(
  chunk: Chunk,
  stored: readonly Stored[],
  erased: readonly number[],
): Uint8Array[] | undefined {
  const count = dataColumns(chunk);
  const given = stored.map(({ bytes }) => bytes);
  if (erased.length === 0) return agreesWithParity(given, count) ? given : undefined;
  const data = rebuildData(given, count, erased);
  const parity = parityOf(data, chunk.profile.parity);
  const agrees = parity.every(
    (bytes, index) => erased.includes(count + index) || sameColumns(bytes, given[count + index]),
  );
  return agrees ? [...data, ...parity] : undefined;
}

/** The address of a column of the slice at `address`. Parity goes by that of the first. */
export function columnAddress(chunk: Chunk, address: number, column: number): number {
  return address + (column < dataColumns(chunk) ? column * STRIPE_LENGTH : 0);
}

/**
 * Finds the fewest columns whose damage explains a slice, whose first column lies at `address`. Where no checksum says
 * otherwise, data is believed before parity. `found` has the right bytes of data columns that were got in another way.
 */
export function solveSlice(
  chunk: Chunk,
  address: number,
  given: readonly Stored[],
  expected: Expectations,
  found?: ReadonlyMap<number, Uint8Array>,
): Solution {
  const { parity } = chunk.profile;
  const count = dataColumns(chunk);
  const addressOf = (column: number): number => columnAddress(chunk, address, column);
  const faultOf = (column: number, bytes: Uint8Array): BtrfsError | undefined =>
    column < count ? expected.faultOf(addressOf(column), bytes) : undefined;
  const mendsFor = (columns: readonly Uint8Array[]): Mend[] =>
    given.flatMap((place, column) => {
      const bytes = columns[column];
      const same = bytes === place.bytes || (!place.failure && sameColumns(bytes, place.bytes));
      if (same || !place.member.device) return [];
      return [{ ...place, bytes, address: addressOf(column), cause: causeOf(place, faultOf(column, place.bytes)) }];
    });

  const stored = given.map((place, column) => {
    const bytes = found?.get(column);
    return bytes ? { ...place, bytes, failure: undefined, trusted: true } : place;
  });
  const faults = stored.map(({ failure, bytes }, column) => failure ?? faultOf(column, bytes));
  const best = stored.map(({ bytes }) => bytes);
  const unsolved = new Set(failing(faults.slice(0, count), (fault) => !fault));
  const lost = lostColumns(stored, parity);
  const unread = failing(stored, ({ failure }) => !failure);
  // A stale device can still vouch for old data, if a checksum bears it out.
  for (const without of lost.length > unread.length ? [lost, unread] : [lost]) {
    for (const erased of erasures(without, stored.length, parity)) {
      const columns = completeRow(chunk, stored, erased);
      if (!columns) continue;
      let sound = true;
      for (let column = 0; column < count; column++) {
        if (erased.includes(column) ? faultOf(column, columns[column]) : faults[column]) sound = false;
        else if (expected.knows(addressOf(column)) && unsolved.delete(column)) best[column] = columns[column];
      }
      if (sound) return { columns, mends: mendsFor(columns), unsolved: [] };
    }
  }
  // The parity is left as it is: it is all that remains of the lost bytes.
  return { columns: best, mends: mendsFor(best), unsolved: [...unsolved] };
}
