import { KiB } from '../base/size.js';

const SAMPLES = 16;
/** The time of a larger read is mostly transfer. */
const LARGEST_SMALL = 256 * KiB;
const COPY_BYTES_PER_MILLISECOND = 2_000_000;

/** The least of the last few times, so that a busy event loop does not count. */
class RecentLeast {
  value = 0;
  private readonly samples = new Float64Array(SAMPLES).fill(Infinity);
  private next = 0;

  record(milliseconds: number): void {
    const { samples } = this;
    const replaced = samples[this.next];
    samples[this.next] = milliseconds;
    this.next = (this.next + 1) % SAMPLES;
    if (milliseconds <= this.value) this.value = milliseconds;
    else if (replaced === this.value || replaced === Infinity) this.value = Math.min(...samples);
  }
}

/** How long a device leaves the thread idle for a read. What it does before its call returns cannot be hidden. */
export class ReadDelay {
  private readonly small = new RecentLeast();
  private readonly large = new RecentLeast();

  /** In milliseconds. */
  of(length: number): number {
    return length > LARGEST_SMALL ? Math.max(this.small.value, this.large.value) : this.small.value;
  }

  record(length: number, milliseconds: number): void {
    if (length > LARGEST_SMALL) this.large.record(milliseconds);
    else this.small.record(Math.max(0, milliseconds - length / COPY_BYTES_PER_MILLISECOND));
  }
}
