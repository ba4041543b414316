import { yieldToEventLoop } from '#platform';

const SLICE_MILLISECONDS = 10;

/**
 * Keeps the event loop alive. Over a cached tree or a device in memory every `await` is a mere microtask, so a long
 * run of calls would otherwise never let a timer or a socket have its turn.
 */
export class Pacer {
  /** The clock's last reading, which spares others one of their own. */
  seen = performance.now();
  private since = this.seen;
  private pause: Promise<void> | undefined = undefined;

  /** Something to await, if the work has gone on for a while. */
  pace(): Promise<void> | undefined {
    if (this.pause || (this.seen = performance.now()) - this.since < SLICE_MILLISECONDS) return this.pause;
    return (this.pause = yieldToEventLoop().then(() => {
      this.pause = undefined;
      this.seen = this.since = performance.now();
    }));
  }
}
