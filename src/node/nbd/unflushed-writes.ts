import { HostWeakRef } from '../../base/host-globals.js';
import { allFinished } from '../../base/promises.js';
import { RangeSet } from '../../base/range-set.js';
import { MiB } from '../../base/size.js';
import type { NbdRequest } from './connection.js';

/** Several of the longest request. */
const SLAB_SIZE = MiB;

/** Memory that copies fill from its start. */
interface Slab {
  readonly bytes: Uint8Array;
  used: number;
  /** The number of the latest write in it. */
  last: number;
}

/** Touching new memory costs more than the copy itself, so slabs are used again until the collector wants them. */
let spares: WeakRef<Uint8Array[]> | undefined;

function spareSlabs(): Uint8Array[] {
  let list = spares?.deref();
  if (!list) spares = new HostWeakRef((list = []));
  return list;
}

/** Copies of the writes that a server has acknowledged and no flush has covered: a restart may lose them. */
export class UnflushedWrites {
  #copies: { number: number; request: NbdRequest }[] = [];
  readonly #slabs: Slab[] = [];
  #bytes = 0;
  #recorded = 0;
  #flushed = 0;
  #lastUncopied = 0;

  /** @param limit - The most bytes to keep. */
  constructor(private readonly limit: number) {}

  /** Whether every unflushed write can be sent again. */
  get complete(): boolean {
    return this.#lastUncopied <= this.#flushed;
  }

  /** Stands for all writes so far, in a later call of {@link UnflushedWrites.flushed}. */
  get mark(): number {
    return this.#recorded;
  }

  record(request: NbdRequest): void {
    const number = ++this.#recorded;
    if (this.#bytes + request.length > this.limit) {
      this.#lastUncopied = number;
      return;
    }
    this.#bytes += request.length;
    this.#copies.push({ number, request: { ...request, bytes: this.#copy(request.bytes!, number) } });
  }

  flushed(mark: number): void {
    this.#flushed = Math.max(this.#flushed, mark);
    this.#copies = this.#copies.filter(({ number }) => number > mark);
    this.#bytes = this.#copies.reduce((sum, { request }) => sum + request.length, 0);
    while (this.#slabs.length > 0 && this.#slabs[0].last <= mark) spareSlabs().push(this.#slabs.shift()!.bytes);
  }

  /** A server may reorder requests in flight, so a write waits for the earlier ones that it overlaps. */
  async resend(send: (request: NbdRequest) => Promise<void>): Promise<void> {
    let inFlight: Promise<void>[] = [];
    let covered = new RangeSet();
    for (const { request } of this.#copies) {
      const { offset, length } = request;
      if (covered.overlaps(offset, offset + length)) {
        await allFinished(inFlight);
        [inFlight, covered] = [[], new RangeSet()];
      }
      covered.add(offset, offset + length);
      inFlight.push(send(request));
    }
    await allFinished(inFlight);
  }

  #copy(bytes: Uint8Array, number: number): Uint8Array {
    let slab = this.#slabs.at(-1);
    if (!slab || slab.used + bytes.length > SLAB_SIZE) {
      slab = { bytes: spareSlabs().pop() ?? Buffer.allocUnsafeSlow(SLAB_SIZE), used: 0, last: number };
      this.#slabs.push(slab);
    }
    slab.bytes.set(bytes, slab.used);
    slab.last = number;
    return slab.bytes.subarray(slab.used, (slab.used += bytes.length));
  }
}
