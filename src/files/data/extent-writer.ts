// The one way of new file data to the device, for writeback, encoded writes, import and defrag: encode, place, write.

import { hasCode } from '../../base/errors.js';
import type { Range } from '../../base/range-list.js';
import { KiB, MiB } from '../../base/size.js';
import type { Compression } from '../../codec/compression.js';
import { COMPRESSORS, ExtentKind, type FileExtent, MAX_EXTENT_BYTES, plainExtent } from '../../format/file-extent.js';
import type { Reservation } from '../../space/reservation.js';
import type { Space } from '../../space/space.js';
import { all, allDone, forEachLimited, fork } from '../../task/concurrency.js';
import type { CompressResult } from '../../task/pool/computations.js';
import { pace } from '../../task/scheduler.js';
import { DONE, ready, type Task } from '../../task/task.js';
import { cutAtRows, rowLength } from '../../volume/stripe-map.js';
import type { InodeState } from '../inode/inode.js';
import { adjoins, appendPart, takeParts } from './runs.js';

/** Parts below this size are copied together, as one request costs more than the copy. */
const SMALL_PART = 256 * KiB;
const LARGEST_GATHERED = MiB;
const REQUESTS_IN_FLIGHT = 4;

/** A compressor, and whether to try it on data that looks hopeless. */
export type Attempt = Compression & { readonly force?: boolean };
/** What encoding needs of a mount. */
export type Encoding = Pick<InodeState, 'superblock' | 'services'>;
/** Takes reserved space for `length` bytes, or for as many as fit in one piece, but at least `least`. */
export type Allocate = (length: number, least?: number) => Task<Range>;

/** Data that has been given its space. */
export interface NewData {
  readonly extent: FileExtent;
  /** Absent for a nodatasum file. Unless they came from `encodeSectors`, they are filled as the data is written. */
  readonly sums: Uint8Array | undefined;
}

/** One write to the volume, and the checksums that are still to be computed for it. */
interface Request {
  readonly address: number;
  length: number;
  readonly gathers: boolean;
  readonly parts: Uint8Array[];
  readonly toDigest: { readonly data: Uint8Array; readonly sums: Uint8Array }[];
}

/**
 * Checksums up to 128 KiB of whole sectors, after compressing them if that is asked for and pays. It starts at once,
 * and the result may be waited for any number of times. `data` must stay as it is until then.
 */
export function encodeSectors(
  state: Encoding,
  data: Uint8Array,
  attempt?: Attempt,
  output?: Uint8Array,
): Task<CompressResult> {
  const { sectorSize, checksum } = state.superblock;
  if (attempt && data.length > sectorSize) {
    const { name, level, force } = attempt;
    const options = { compression: { name, level }, force, sectorSize, checksum: checksum.name };
    return state.services.queues.pool.compress(data, options, output);
  }
  const result = { checksums: new Uint8Array(sumBytes(state, data.length)) };
  const digesting = digest(state, data, result.checksums);
  return digesting === DONE ? ready(result) : fork(after(digesting, result));
}

function* after<T>(task: Task<void>, result: T): Task<T> {
  yield* task;
  return result;
}

function sumBytes({ superblock }: Encoding, dataBytes: number): number {
  return (dataBytes / superblock.sectorSize) * superblock.checksum.size;
}

/** CRC32C is so fast that copying the data to a worker would take nearly as long. */
function digest(state: Encoding, data: Uint8Array, sums: Uint8Array): Task<void> {
  const { sectorSize, checksum } = state.superblock;
  if (checksum.name !== 'crc32c') return digestOnWorkers(state, data, sums);
  checksum.digestBlocks(data, sectorSize, sums, 0);
  return DONE;
}

function* digestOnWorkers({ superblock, services }: Encoding, data: Uint8Array, sums: Uint8Array): Task<void> {
  const options = { checksum: superblock.checksum.name, blockSize: superblock.sectorSize };
  sums.set(yield* services.queues.pool.checksum(data, options));
}

/** An {@link Allocate} that draws on `reservation`. */
export function* allocateReserved(space: Space, reservation: Reservation, length: number, least?: number): Task<Range> {
  const range = yield* space.allocator.allocateData(space.groups.data, length, least);
  reservation.add(range.start - range.end, 0);
  return range;
}

/** Adds `next` to an extent that is not yet in the trees, if both are plain and can be one. Tells whether it did. */
export function lengthen({ groups }: Space, extent: FileExtent, next: FileExtent): boolean {
  const { address, length } = next;
  if (extent.compression || next.compression || extent.address + extent.length !== address) return false;
  if (extent.length + length > MAX_EXTENT_BYTES || groups.holding(address, address + length).start === address)
    return false;
  extent.diskBytes = extent.ramBytes = extent.length += length;
  return true;
}

/** Gives data its space in the order of the calls, and writes it in few requests. It takes no lock and changes no tree. */
export class ExtentWriter {
  private readonly requests: Request[] = [];
  /** Whether some of its data has no checksums. */
  private unsummed = false;

  constructor(
    private readonly state: Encoding,
    private readonly space: Space,
    private readonly allocate: Allocate,
    /** Buffers to gather in, which writers hand on to each other. */
    private readonly spare: Uint8Array[] = [],
  ) {}

  /** A compressed extent must lie in one piece, so this gives nothing where no piece is large enough. */
  *placeCompressed(
    data: Uint8Array,
    sums: Uint8Array | undefined,
    length: number,
    by?: Compression,
  ): Task<NewData | undefined> {
    let range: Range;
    try {
      range = yield* this.allocate(data.length, data.length);
    } catch (error) {
      if (hasCode(error, 'ENOSPC')) return undefined;
      throw error;
    }
    const placed = this.placeAt(range.start, [data], data.length, true, sums);
    Object.assign(placed.extent, { compression: COMPRESSORS.indexOf(by?.name), length, ramBytes: length });
    return placed;
  }

  /** Places `length` bytes as they are, in as many extents as it takes. It uses `parts` up. */
  *placePlain(parts: Uint8Array[], length: number, summed: boolean, knownSums?: Uint8Array): Task<NewData[]> {
    const placed: NewData[] = [];
    for (let done = 0; done < length;) {
      const { start, end } = yield* this.allocate(Math.min(length - done, MAX_EXTENT_BYTES));
      const sums = knownSums?.subarray(sumBytes(this.state, done), sumBytes(this.state, done + end - start));
      placed.push(this.placeAt(start, takeParts(parts, end - start), end - start, summed, sums));
      done += end - start;
    }
    return placed;
  }

  /** Places data in space that it has already. */
  placeAt(
    address: number,
    parts: readonly Uint8Array[],
    length: number,
    summed: boolean,
    knownSums?: Uint8Array,
  ): NewData {
    const { state, space } = this;
    const sums = summed ? (knownSums ?? new Uint8Array(sumBytes(state, length))) : undefined;
    this.unsummed ||= !summed;
    // With parity, the ends of neighbouring parts are gathered into whole rows, which are written without reading.
    const chunk = space.store.volume.chunks.require(address);
    const hasParity = chunk.profile.parity > 0;
    const small = hasParity ? Math.max(SMALL_PART, rowLength(chunk)) : SMALL_PART;
    let done = 0;
    for (const data of hasParity ? cutAtRows(chunk, address, parts) : parts) {
      const { toDigest } = this.addToRequest(data, address + done, data.length < small);
      if (sums && !knownSums) toDigest.push({ data, sums: sums.subarray(sumBytes(state, done)) });
      done += data.length;
    }
    return { extent: plainExtent(space.generation, ExtentKind.REGULAR, address, length), sums };
  }

  /** Writes all that has been placed since the last call. Its bytes must stay as they are until that has ended. */
  write(): Task<void> {
    return forEachLimited(this.requests.splice(0), REQUESTS_IN_FLIGHT, (request) => this.submit(request));
  }

  private addToRequest(data: Uint8Array, address: number, gathers: boolean): Request {
    const last = this.requests.at(-1);
    if (gathers && last?.gathers && last.address + last.length === address) {
      if (last.length + data.length <= LARGEST_GATHERED || (last.parts.length === 1 && adjoins(last.parts[0], data))) {
        appendPart(last.parts, data);
        last.length += data.length;
        return last;
      }
    }
    const request = { address, length: data.length, gathers, parts: [data], toDigest: [] };
    this.requests.push(request);
    return request;
  }

  /** The checksums are computed while the write is in flight. */
  private *submit({ parts, address, length, toDigest }: Request): Task<void> {
    yield* pace();
    const buffer = parts.length > 1 ? (this.spare.pop() ?? new Uint8Array(LARGEST_GATHERED)) : undefined;
    if (buffer) parts.reduce((at, part) => (buffer.set(part, at), at + part.length), 0);
    const { volume } = this.space.store;
    const bytes = buffer?.subarray(0, length) ?? parts[0];
    const writing = fork(this.unsummed ? volume.writeUnsummed(bytes, address) : volume.write(bytes, address));
    const digestAll = (): Task<void> =>
      allDone(toDigest.map(({ data, sums }) => digest(this.state, data, sums)).filter((task) => task !== DONE));
    yield* all([writing, this.state.services.queues.checksums.submit(digestAll)]);
    if (buffer) this.spare.push(buffer);
  }
}
