import { MiB } from '../base/size.js';
import { type Chunk, ChunkType, STRIPE_LENGTH } from '../format/chunk.js';
import { all, allDone, forEachLimited } from '../task/concurrency.js';
import type { Task } from '../task/task.js';
import { columnLocations, type MappedDevices } from './mapped-devices.js';
import { computeParity, parityOf } from './parity.js';
import { beyondRedundancy, type Placed, writeTolerantly } from './redundancy.js';
import type { Mend } from './repairs.js';
import { completeRow, lostColumns, solveSlice } from './row-solver.js';
import { partOf, readStored, type Stored } from './stored.js';
import { cutAtRows, dataColumns, offsetInStripe, rowLength, rowStart, stripeOfColumn } from './stripe-map.js';
import type { Expectations } from './verifier.js';

/** Whole rows go out in batches, of which each device gets its share in one request. */
const BATCH_ROWS = 8;
const BATCHES_IN_FLIGHT = 2;
const SPARE_BUFFERS = 8;
const CACHE_BYTES = 16 * MiB;

/** The data columns of a row that was written in part. `[from, to)` of each is known. */
interface CachedRow {
  readonly chunk: Chunk;
  readonly bytes: Uint8Array;
  from: number;
  to: number;
}

/** The size of what has one checksum in a chunk: a sector, or a tree block. */
export function unitOf({ superblock }: MappedDevices, chunk: Chunk): number {
  return chunk.type === ChunkType.DATA ? superblock.sectorSize : superblock.nodeSize;
}

/** Writes to raid5 and raid6 chunks. */
export class ParityWriter {
  /** By address, the least recently used first. */
  private readonly cache = new Map<number, CachedRow>();
  private cachedBytes = 0;
  private readonly spareBuffers: Uint8Array[] = [];

  constructor(private readonly volume: MappedDevices) {}

  /** Writes a range within one chunk. */
  write(chunk: Chunk, data: Uint8Array, address: number): Task<void> {
    const requests = cutAtRows(chunk, address, [data]).map((part) => {
      const start = address + part.byteOffset - data.byteOffset;
      return part.length < rowLength(chunk) ? this.writePart(chunk, part, start) : this.writeRows(chunk, part, start);
    });
    return allDone(requests);
  }

  /** Drops the cached rows that start in `[start, end)`. */
  forget(start = 0, end = Infinity): void {
    for (const address of this.cache.keys()) if (address >= start && address < end) this.evict(address);
  }

  private writeRows(chunk: Chunk, data: Uint8Array, address: number): Task<void> {
    const step = BATCH_ROWS * rowLength(chunk);
    const batches = Array.from({ length: Math.ceil(data.length / step) }, (_, index) => index * step);
    return this.volume.locked(address, address + data.length, true, () => {
      this.forget(address, address + data.length);
      const writeBatch = (at: number): Task<void> => this.writeBatch(chunk, data.subarray(at, at + step), address + at);
      return forEachLimited(batches, BATCHES_IN_FLIGHT, writeBatch);
    });
  }

  private *writeBatch(chunk: Chunk, data: Uint8Array, address: number): Task<void> {
    const count = dataColumns(chunk);
    const share = data.length / count;
    const needed = BATCH_ROWS * STRIPE_LENGTH * chunk.stripes.length;
    const spare = this.spareBuffers.pop();
    const buffer = spare && spare.length >= needed ? spare : new Uint8Array(needed);
    for (let at = 0; at < share; at += STRIPE_LENGTH) {
      const columns = chunk.stripes.map((_, column) => {
        const start = stripeOfColumn(chunk, address + at * count, column) * share + at;
        return buffer.subarray(start, start + STRIPE_LENGTH);
      });
      for (let column = 0, from = at * count; column < count; column++, from += STRIPE_LENGTH) {
        columns[column].set(data.subarray(from, from + STRIPE_LENGTH));
      }
      computeParity(columns.slice(0, count), columns[count], columns[count + 1]);
    }
    const writes = chunk.stripes.map(({ deviceId, offset }, stripe) => ({
      member: this.volume.member(deviceId),
      offset: offset + offsetInStripe(chunk, address),
      bytes: buffer.subarray(stripe * share, (stripe + 1) * share),
    }));
    yield* writeTolerantly(writes, chunk.profile.tolerance);
    if (this.spareBuffers.length < SPARE_BUFFERS) this.spareBuffers.push(buffer);
  }

  /** Writes less than one row. */
  private *writePart(chunk: Chunk, data: Uint8Array, address: number): Task<void> {
    const start = rowStart(chunk, address);
    const end = start + rowLength(chunk);
    const attempt = (expected?: Expectations): Task<boolean> =>
      this.volume.locked(start, end, true, () => this.modify(chunk, data, address, expected));
    // Checksums come from trees, whose blocks may lie in this very row, so they are fetched without its lock.
    if (!(yield* attempt())) yield* this.volume.withExpectations(start, end, attempt);
  }

  /** Tells whether it wrote. It does not if the row contradicts its parity, and `expected` is needed to see why. */
  private *modify(chunk: Chunk, data: Uint8Array, address: number, expected?: Expectations): Task<boolean> {
    const start = rowStart(chunk, address);
    const at = address - start;
    const inOneColumn = (at % STRIPE_LENGTH) + data.length <= STRIPE_LENGTH;
    const from = inOneColumn ? at % STRIPE_LENGTH : 0;
    const to = inOneColumn ? from + data.length : STRIPE_LENGTH;
    const cached = this.evict(start);
    const row = cached?.chunk === chunk ? cached : { chunk, bytes: new Uint8Array(rowLength(chunk)), from, to: from };
    // A row that is written a second time is most likely being filled, so the rest of it is read at once.
    const whole = row === cached && (from < row.from || to > row.to);
    const [first, last] = whole ? [0, STRIPE_LENGTH] : [from, to];
    const loaded =
      (first >= row.from || (yield* this.load(row, start, first, row.from, expected))) &&
      (last <= row.to || (yield* this.load(row, start, row.to, last, expected)));
    if (!loaded) {
      if (row === cached) this.keep(start, row);
      return false;
    }

    row.bytes.set(data, at);
    const columns = Array.from({ length: dataColumns(chunk) }, (_, column) =>
      row.bytes.subarray(column * STRIPE_LENGTH + from, column * STRIPE_LENGTH + to),
    );
    const parity = parityOf(columns, chunk.profile.parity);
    const places = columnLocations(this.volume, chunk, start + from);
    const writes = places.flatMap(({ member, offset }, column): Placed[] => {
      if (column >= columns.length) return [{ member, offset, bytes: parity[column - columns.length] }];
      const origin = column * STRIPE_LENGTH + from;
      const head = Math.max(at - origin, 0);
      const tail = Math.min(at + data.length - origin, to - from);
      // A replacement must agree with the new parity, also where the column is free space that nobody will copy.
      if (member.replacement) return [{ member, offset, bytes: columns[column] }];
      return head < tail ? [{ member, offset: offset + head, bytes: columns[column].subarray(head, tail) }] : [];
    });
    yield* writeTolerantly(
      writes,
      chunk.profile.tolerance,
      places.map(({ member }) => member),
    );
    this.keep(start, row);
    return true;
  }

  /** Reads and verifies `[from, to)` of each column, which adjoins what the row has. Tells whether it could. */
  private *load(row: CachedRow, start: number, from: number, to: number, expected?: Expectations): Task<boolean> {
    const { chunk } = row;
    const { parity } = chunk.profile;
    const read = (at: number, length: number): Task<Stored[]> =>
      all(columnLocations(this.volume, chunk, start + at).map((place) => readStored(place, new Uint8Array(length))));
    const store = (columns: readonly Uint8Array[], at: number): void =>
      columns.slice(0, -parity).forEach((bytes, column) => row.bytes.set(bytes, column * STRIPE_LENGTH + at));
    const stored = yield* read(from, to - from);
    const lost = lostColumns(stored, parity);
    const healthy = stored.every(({ trusted, member }) => trusted || !member.device);
    const columns = healthy && lost.length <= parity ? completeRow(chunk, stored, lost) : undefined;
    if (columns) store(columns, from);
    else if (!expected) return false;
    else {
      const unit = unitOf(this.volume, chunk);
      for (let at = from; at < to; at += unit) {
        const end = Math.min(at + unit, to);
        const slice =
          lost.length > parity ? yield* read(at, end - at) : stored.map((part) => partOf(part, at - from, end - from));
        store(yield* this.solve(chunk, start + at, slice, expected), at);
      }
    }
    row.from = Math.min(row.from, from);
    row.to = Math.max(row.to, to);
    return true;
  }

  private *solve(chunk: Chunk, address: number, slice: Stored[], expected: Expectations): Task<readonly Uint8Array[]> {
    const { columns, mends, unsolved } = solveSlice(chunk, address, slice, expected);
    const unread = unsolved.map((column) => slice[column]).find(({ failure }) => failure);
    if (unread?.failure) throw beyondRedundancy('EIO', chunk, unread.failure.reason, unread.failure);
    // Free space need not agree with its parity, so only a checksum or a failed read proves damage.
    const proven = ({ cause, address }: Mend): boolean => cause === 'read' || expected.knows(address);
    const inData = mends.filter(({ bytes }) => columns.indexOf(bytes) < dataColumns(chunk));
    yield* all(inData.filter(proven).map((mend) => this.volume.repairs.apply(mend)));
    yield* writeTolerantly(
      inData.filter((mend) => !proven(mend)),
      chunk.profile.tolerance,
    );
    return columns;
  }

  private keep(start: number, row: CachedRow): void {
    this.cache.set(start, row);
    this.cachedBytes += row.bytes.length;
    for (const address of this.cache.keys()) {
      if (this.cachedBytes <= CACHE_BYTES) break;
      this.evict(address);
    }
  }

  private evict(start: number): CachedRow | undefined {
    const row = this.cache.get(start);
    this.cache.delete(start);
    this.cachedBytes -= row?.bytes.length ?? 0;
    return row;
  }
}
