import { MiB } from '../base/size.js';

/** Left alone, Linux waits for seconds or gigabytes before it writes, and the disk idles until the flush. */
const WRITEBACK_THRESHOLD = 8 * MiB;

/**
 * Runs a file's syncs, one at a time. The kernel reports lost writes to a single sync and then calls the pages clean,
 * so the first failure, even of a sync that nobody asked for, fails every later flush.
 */
export class Flusher {
  readonly #sync: () => Promise<void>;
  #running: Promise<void> | undefined;
  #next: Promise<void> | undefined;
  #unsyncedBytes = 0;
  #failure: { error: unknown; reported: boolean } | undefined;

  constructor(sync: () => Promise<void>) {
    this.#sync = sync;
  }

  /** Counts a finished write, and starts writeback once enough has gathered. */
  wrote(length: number): void {
    this.#unsyncedBytes += length;
    if (this.#unsyncedBytes >= WRITEBACK_THRESHOLD && !this.#running && !this.#next) void this.#start();
  }

  /** Makes every finished write durable. */
  async flush(): Promise<void> {
    // A sync that is under way may have missed the latest writes. All who wait for it share the one after.
    await (this.#next ?? (this.#running ? (this.#next = this.#running.then(() => this.#start())) : this.#start()));
    this.#throwFailure();
  }

  /** Whether a sync is under way. That one may be told of a failure in place of any other. */
  get isBusy(): boolean {
    return this.#running !== undefined || this.#next !== undefined;
  }

  /** Like `flush`, with a sync that blocks. Call it only while the flusher is not busy. */
  flushNow(sync: () => void): void {
    this.#unsyncedBytes = 0;
    try {
      if (!this.#failure) sync();
    } catch (error) {
      this.#failure = { error, reported: false };
    }
    this.#throwFailure();
  }

  /** Waits for writeback to end, and throws a failure that no flush has reported. */
  async finish(): Promise<void> {
    await (this.#next ?? this.#running);
    if (!this.#failure?.reported) this.#throwFailure();
  }

  #start(): Promise<void> {
    this.#next = undefined;
    this.#unsyncedBytes = 0;
    if (this.#failure) return Promise.resolve();
    this.#running = this.#sync().then(
      () => (this.#running = undefined),
      (error: unknown) => {
        this.#failure = { error, reported: false };
        this.#running = undefined;
      },
    );
    return this.#running;
  }

  #throwFailure(): void {
    if (!this.#failure) return;
    this.#failure.reported = true;
    throw this.#failure.error;
  }
}
