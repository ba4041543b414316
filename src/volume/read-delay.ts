import { KiB } from '../base/size.js';

const SAMPLES = 16;
/** The time of a larger read is mostly transfer. */
const LARGEST_SAMPLE = 256 * KiB;
const COPY_BYTES_PER_MILLISECOND = 2_000_000;

/** How long a device makes a read wait. It is the least of recent reads, so a busy event loop does not count. */
export class ReadDelay {
  private readonly samples: number[] = [];
  private next = 0;

  get milliseconds(): number {
    const { samples } = this;
    let least = samples[0] ?? 0;
    for (let i = 1; i < samples.length; i++) if (samples[i] < least) least = samples[i];
    return least;
  }

  record(length: number, milliseconds: number): void {
    if (length > LARGEST_SAMPLE) return;
    this.samples[this.next] = Math.max(0, milliseconds - length / COPY_BYTES_PER_MILLISECOND);
    this.next = (this.next + 1) % SAMPLES;
  }
}
