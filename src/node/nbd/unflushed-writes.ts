import { allFinished } from '../../base/promises.js';
import { RangeSet } from '../../base/range-set.js';
import type { NbdRequest } from './connection.js';

/** Copies of the writes that a server has acknowledged and no flush has covered: a restart may lose them. */
export class UnflushedWrites {
  #copies: { number: number; request: NbdRequest }[] = [];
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
    this.#copies.push({ number, request: { ...request, bytes: Buffer.from(request.bytes!) } });
  }

  flushed(mark: number): void {
    this.#flushed = Math.max(this.#flushed, mark);
    this.#copies = this.#copies.filter(({ number }) => number > mark);
    this.#bytes = this.#copies.reduce((sum, { request }) => sum + request.length, 0);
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
}
