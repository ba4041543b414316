/**
 * Results that stream. It takes nothing until it is iterated, each loop starts anew, and no lock is held while the
 * loop's body runs.
 * @public
 */
export interface Scan<T> extends AsyncIterable<T> {
  /** The same results in arrays, none of them empty. This is the fastest way through many results. */
  batches(): AsyncIterable<readonly T[]>;
  /** All the results at once. */
  toArray(): Promise<T[]>;
}

/** Hands out the items of batches. An async generator in its place takes twice as long for each. */
class Items<T> implements AsyncIterator<T, undefined> {
  private batch: readonly T[] = [];
  private index = 0;
  /** The last call that had to wait. Later calls line up behind it. */
  private waiting: Promise<unknown> | undefined = undefined;

  constructor(private readonly source: AsyncIterator<readonly T[]>) {}

  next(): Promise<IteratorResult<T, undefined>> {
    if (this.waiting || this.index === this.batch.length) return this.inTurn(() => this.refill());
    return Promise.resolve({ value: this.batch[this.index++], done: false });
  }

  return(): Promise<IteratorResult<T, undefined>> {
    return this.inTurn(async () => {
      this.index = this.batch.length;
      await this.source.return?.();
      return { done: true, value: undefined };
    });
  }

  private inTurn<R>(work: () => Promise<R>): Promise<R> {
    const result = (this.waiting ? this.waiting.then(work, work) : work()).finally(() => {
      if (this.waiting === result) this.waiting = undefined;
    });
    return (this.waiting = result);
  }

  private async refill(): Promise<IteratorResult<T, undefined>> {
    if (this.index === this.batch.length) {
      const { done, value } = await this.source.next();
      if (done) return { done, value: undefined };
      this.batch = value;
      this.index = 0;
    }
    return { value: this.batch[this.index++], done: false };
  }
}

/** A `Scan` over the batches that `produce` makes. That is called once for each loop, and may give empty batches. */
export class BatchedScan<T> implements Scan<T> {
  readonly #produce: () => AsyncIterable<readonly T[]>;

  constructor(produce: () => AsyncIterable<readonly T[]>) {
    this.#produce = produce;
  }

  [Symbol.asyncIterator](): AsyncIterator<T> {
    return new Items(this.batches());
  }

  async *batches(): AsyncGenerator<readonly T[]> {
    for await (const batch of this.#produce()) if (batch.length > 0) yield batch;
  }

  async toArray(): Promise<T[]> {
    const all: T[] = [];
    for await (const batch of this.#produce()) for (let i = 0; i < batch.length; i++) all.push(batch[i]);
    return all;
  }
}
