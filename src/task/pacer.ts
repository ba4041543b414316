import { yieldToEventLoop } from '#platform';
import { host } from '../base/host-globals.js';

/** Timers may wait for two of these: Node runs an immediate in the same turn as the I/O callback that set it. */
const SLICE_MILLISECONDS = 5;

/**
 * Keeps the event loop alive. Over a cached tree or a device in memory every `await` is a mere microtask, so a long
 * run of calls would otherwise never let a timer or a socket have its turn.
 */
export class Pacer {
  /** The clock's last reading, which spares others one of their own. */
  seen = host.now();
  private since = this.seen;
  private pause: Promise<void> | undefined = undefined;

  /** Something to await, if the work has gone on for a while. */
  pace(): Promise<void> | undefined {
    if (this.pause || (this.seen = host.now()) - this.since < SLICE_MILLISECONDS) return this.pause;
    return (this.pause = yieldToEventLoop().then(() => {
      this.pause = undefined;
      this.seen = this.since = host.now();
    }));
  }
}
