// Checks the data and the parity of a window of a raid5 or raid6 chunk.

import { BtrfsError, ignore } from '../../base/errors.js';
import { STRIPE_LENGTH } from '../../format/chunk.js';
import { Content } from '../../space/expected-contents.js';
import { all } from '../../task/concurrency.js';
import { DONE, ready, type Task } from '../../task/task.js';
import { unitOf } from '../../volume/parity-writer.js';
import { sameColumns } from '../../volume/parity.js';
import { Recovery } from '../../volume/recovery.js';
import { causeOf } from '../../volume/repairs.js';
import { columnAddress, completeRow, lostColumns, type Solution, solveSlice } from '../../volume/row-solver.js';
import { partOf, readStored, type Stored } from '../../volume/stored.js';
import { addressInStripe, dataColumns, rowLength, stripeOfColumn } from '../../volume/stripe-map.js';
import { verifierFor, type Window } from './window.js';

export function checkRows(window: Window): Task<void> {
  const { volume, chunk, expected } = window;
  const rows: number[] = [];
  for (let from = window.from; from < window.to; from += STRIPE_LENGTH) {
    if (isUsed(window, addressInStripe(chunk, 0, from), rowLength(chunk))) rows.push(from);
  }
  if (rows.length === 0) return DONE;
  return volume.locked(expected.start, expected.end, true, () => checkUsedRows(window, rows));
}

function* checkUsedRows(window: Window, rows: readonly number[]): Task<void> {
  const { volume, chunk, buffer } = window;
  const length = rows[rows.length - 1] + STRIPE_LENGTH - rows[0];
  const stripes = yield* all(
    chunk.stripes.map(({ deviceId, offset }, stripe) => {
      const place = { member: volume.member(deviceId), offset: offset + rows[0] };
      return readStored(place, buffer.subarray(stripe * length, (stripe + 1) * length));
    }),
  );
  const check = (from: number): Task<void> => {
    const address = addressInStripe(chunk, 0, from);
    const at = from - rows[0];
    const columnAt = (_: Stored, column: number): Stored =>
      partOf(stripes[stripeOfColumn(chunk, address, column)], at, at + STRIPE_LENGTH);
    return checkRow(window, address, stripes.map(columnAt));
  };
  yield* all(rows.map(check));
}

function isUsed({ expected }: Window, address: number, length: number): boolean {
  return expected.contentAt(address) !== Content.FREE || expected.runEnd(address, address + length) < address + length;
}

function* checkRow(window: Window, address: number, stored: readonly Stored[]): Task<void> {
  const { volume, chunk, expected } = window;
  const { parity } = chunk.profile;
  const count = dataColumns(chunk);
  const lost = lostColumns(stored, parity);
  const columns = lost.length <= parity ? completeRow(chunk, stored, lost) : undefined;
  const isStored = (column: number): boolean => {
    const { member, failure, bytes } = stored[column];
    return !member.device || (!failure && columns !== undefined && sameColumns(bytes, columns[column]));
  };
  let sound = columns !== undefined && lost.every(isStored);
  const unit = unitOf(volume, chunk);
  for (let column = 0; column < count; column++) {
    const start = address + column * STRIPE_LENGTH;
    for (let at = start, end: number; at < start + STRIPE_LENGTH; at = end) {
      const content = expected.contentAt(at);
      end = content === Content.TREE_BLOCK ? at + unit : expected.runEnd(at, start + STRIPE_LENGTH);
      if (content === Content.FREE) continue;
      window.findings.checked(stored[column].member, end - at, expected.knows(at));
      if (sound && columns && expected.faultOf(at, columns[column].subarray(at - start, end - start))) sound = false;
    }
  }
  if (sound && columns) return yield* copyOwn(window, stored, columns);

  // Only slices that hold something must agree with their parity.
  for (let at = 0; at < STRIPE_LENGTH; at += unit) {
    const used = stored.some((_, column) => isUsed(window, columnAddress(chunk, address + at, column), unit));
    const slice = stored.map((column) => partOf(column, at, at + unit));
    if (used) yield* checkSlice(window, address + at, slice);
  }
}

function* checkSlice(window: Window, address: number, given: readonly Stored[]): Task<void> {
  const { chunk, expected, findings } = window;
  const slice = yield* all(given.map((place) => (place.failure ? readStored(place, place.bytes) : ready(place))));
  const { columns, mends, unsolved } = yield* solve(window, address, slice);
  const judged = slice.some((_, column) => expected.knows(columnAddress(chunk, address, column)));
  yield* all(
    mends.map((mend) => (judged || mend.cause !== 'corruption' ? findings.bad(mend) : findings.mismatch(mend))),
  );
  for (const column of unsolved) {
    const at = columnAddress(chunk, address, column);
    const { member, bytes } = slice[column];
    const cause = causeOf(slice[column], expected.faultOf(at, bytes));
    if (expected.contentAt(at) !== Content.FREE) findings.lost(member, at, bytes.length, cause, expected.knows(at));
  }
  for (const { failure, bytes } of slice) if (failure) bytes.fill(0);
  yield* copyOwn(window, slice, columns);
}

/** Tree blocks get a second try, sector by sector: those of one slice may be damaged in different ones. */
function* solve(window: Window, address: number, slice: readonly Stored[]): Task<Solution> {
  const { volume, chunk, expected } = window;
  const solution = solveSlice(chunk, address, slice, expected);
  const found = new Map<number, Uint8Array>();
  for (const column of solution.unsolved) {
    const at = columnAddress(chunk, address, column);
    if (!expected.startsBlock(at)) continue;
    const block = new Uint8Array(slice[column].bytes.length);
    const sink = { apply: () => DONE, count: ignore };
    try {
      yield* new Recovery(volume, chunk, block, at, verifierFor(expected, at, block.length, false), sink).run(
        0,
        block.length,
      );
      found.set(column, block);
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
    }
  }
  return found.size === 0 ? solution : solveSlice(chunk, address, slice, expected, found);
}

function* copyOwn(
  { chunk, stripe, findings }: Window,
  stored: readonly Stored[],
  columns: readonly Uint8Array[],
): Task<void> {
  const own = stored.findIndex(({ member }) => member.item.id === chunk.stripes[stripe].deviceId);
  if (findings.copy) yield* findings.copy(columns[own], stored[own].offset);
}
