import { yieldToEventLoop } from '#platform';

/** Larger requests take longer than a trip to the thread pool, and gain from running beside JavaScript. */
const LARGEST_REQUEST = 256 * 1024;
/** Times are in milliseconds. A call served by the page cache stays under this, plus its copying. A write may allocate. */
const FAST_CALL = { read: 0.03, write: 0.1 };
const COPY_BYTES_PER_MILLISECOND = 1_000_000;
/** Calls may run this far over, in sum, before the file counts as slow. */
const TOLERATED_EXCESS = 2;
/** One call of up to this length may be the scheduler's doing, so it alone does not make the file slow. */
const HICCUP = 20;
/** A slow file is tried again after this multiple of the time that it cost. */
const PAUSE_FACTOR = 30;
const LONGEST_PAUSE = 30_000;
/** A file that was slow is in the cache again once this many requests in a row came back from the thread pool this soon. */
const QUICK_TRIPS = 64;
const QUICK_TRIP = 0.15;
/** A chain of synchronous requests lets the event loop turn this often. */
const LONGEST_TURN = 8;

/**
 * Decides which requests may block the thread. A cached read costs an eighth as much that way, but a request that
 * waits for a disk must not.
 */
export class BlockingBudget {
  readonly #fastCall: number;
  #excess = 0;
  #pausedUntil = 0;
  #quickTrips = 0;
  #turnStart: number | undefined;
  readonly #endTurn = (): void => {
    this.#turnStart = undefined;
  };

  constructor(direction: keyof typeof FAST_CALL) {
    this.#fastCall = FAST_CALL[direction];
  }

  /** Whether a request of `length` bytes that starts at `now` may be synchronous. */
  allows(length: number, now: number): boolean {
    if (length > LARGEST_REQUEST || now < this.#pausedUntil) return false;
    if (this.#turnStart !== undefined) return now - this.#turnStart < LONGEST_TURN;
    this.#turnStart = now;
    void yieldToEventLoop().then(this.#endTurn);
    return true;
  }

  /** Learns from a request that went to the thread pool. */
  recordTrip(length: number, milliseconds: number): void {
    if (length > LARGEST_REQUEST) return;
    this.#quickTrips = milliseconds < QUICK_TRIP + length / COPY_BYTES_PER_MILLISECOND ? this.#quickTrips + 1 : 0;
    if (this.#quickTrips >= QUICK_TRIPS) this.#pausedUntil = 0;
  }

  /** Learns from a synchronous request. */
  record(length: number, start: number, end: number): void {
    const over = end - start - this.#fastCall - length / COPY_BYTES_PER_MILLISECOND;
    this.#excess = Math.max(0, this.#excess + (over > HICCUP ? over : Math.min(over, TOLERATED_EXCESS * 0.6)));
    if (this.#excess <= TOLERATED_EXCESS) return;
    this.#pausedUntil = end + Math.min(LONGEST_PAUSE, PAUSE_FACTOR * Math.max(this.#excess, over));
    this.#excess = TOLERATED_EXCESS / 2;
    this.#quickTrips = 0;
  }
}
