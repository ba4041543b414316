import type { Range } from '../../base/range-list.js';
import { alignDown, alignUp, KiB } from '../../base/size.js';
import { checksumsForRead, decodeStored, readVerified } from '../../files/data/verified-read.js';
import type { FileState } from '../../files/state.js';
import type { FileExtent } from '../../format/file-extent.js';
import { allEnded, forEachLimited } from '../../task/concurrency.js';
import type { Future } from '../../task/future.js';
import type { Task } from '../../task/task.js';

const LARGEST_READ = 512 * KiB;

/** `count` bytes that belong at `at` in the chunk. They lie `skip` bytes into the range, or into what it decodes to. */
interface Piece extends Range {
  readonly summed: boolean;
  readonly decode: FileExtent | undefined;
  readonly skip: number;
  readonly count: number;
  readonly at: number;
}

interface Request extends Range {
  readonly pieces: Piece[];
}

/** Gathers the file data that a chunk needs, and then reads it in disk order, neighbours in one request. */
export class DataFetcher {
  private pieces: Piece[] = [];
  private readonly spareBuffers: Uint8Array[] = [];

  constructor(private readonly sectorSize: number) {}

  /** Asks for file data from `offset` in an extent, as it is once decompressed. */
  want(extent: FileExtent, summed: boolean, offset: number, count: number, at: number): void {
    const { address } = extent;
    if (extent.compression === 0) return this.wantStored(address + offset, summed, count, at);
    const end = address + extent.diskBytes;
    this.pieces.push({ start: address, end, summed, decode: extent, skip: offset, count, at });
  }

  /** Asks for bytes as they are on disk. */
  wantStored(address: number, summed: boolean, count: number, at: number): void {
    const start = alignDown(address, this.sectorSize);
    const end = alignUp(address + count, this.sectorSize);
    this.pieces.push({ start, end, summed, decode: undefined, skip: address - start, count, at });
  }

  /** Fills in all that was asked for, in the view where it was, with so many requests in flight. */
  *fetch(state: FileState, chunk: Uint8Array, inFlight: number): Task<void> {
    const requests: Request[] = [];
    for (const piece of this.pieces.sort((first, second) => first.start - second.start)) {
      const last = requests.at(-1);
      const touches = last && piece.start <= last.end && piece.summed === last.pieces[0].summed;
      if (touches && piece.end - last.start <= LARGEST_READ) {
        last.end = Math.max(last.end, piece.end);
        last.pieces.push(piece);
      } else requests.push({ start: piece.start, end: piece.end, pieces: [piece] });
    }
    this.pieces = [];
    yield* forEachLimited(requests, inFlight, (request) => this.read(state, request, chunk));
  }

  private *read(state: FileState, { start, end, pieces }: Request, chunk: Uint8Array): Task<void> {
    const length = end - start;
    const sums = pieces[0].summed ? yield* checksumsForRead(state, start, length) : undefined;
    const spare = length > LARGEST_READ / 8 ? (this.spareBuffers.pop() ?? new Uint8Array(LARGEST_READ)) : undefined;
    const stored = spare?.subarray(0, length) ?? new Uint8Array(length);
    yield* readVerified(state.forest.store.volume, stored, start, sums);
    const decoded = new Map<number, Future<Uint8Array>>();
    for (const piece of pieces) {
      const from = piece.start - start;
      if (!piece.decode) chunk.set(stored.subarray(from + piece.skip, from + piece.skip + piece.count), piece.at);
      else if (!decoded.has(from))
        decoded.set(from, decodeStored(state, piece.decode, stored.slice(from, piece.end - start)));
    }
    if (spare) this.spareBuffers.push(spare);
    if (decoded.size === 0) return;
    yield* allEnded([...decoded.values()]);
    for (const { decode, start: address, skip, count, at } of pieces) {
      const data = decode && decoded.get(address - start)?.value;
      if (data) chunk.set(data.subarray(skip, skip + count), at);
    }
  }
}
