import { MiB } from '../../base/size.js';

export const SLAB_SIZE = MiB;
const KEPT_AFTER_COMMIT = 4;

/** A large buffer that dirty data is packed into. */
export interface Slab {
  readonly bytes: Uint8Array;
  /** How many bytes have been handed out. */
  filled: number;
  /** How many of those are still needed. */
  live: number;
}

/** The memory for dirty data. It is handed out in order, so that what is written in order stays in one piece. */
export class Slabs {
  private inUse = 0;
  private open: Slab | undefined = undefined;
  private readonly spare: Slab[] = [];

  get bytesInUse(): number {
    return this.inUse * SLAB_SIZE;
  }

  /** A slab with room. Take from it with `take`. */
  current(): Slab {
    if (!this.open) {
      this.open = this.spare.pop() ?? { bytes: new Uint8Array(SLAB_SIZE), filled: 0, live: 0 };
      this.inUse++;
    }
    return this.open;
  }

  /** Takes the next bytes of the current slab, which are not cleared. */
  take(slab: Slab, length: number): void {
    slab.filled += length;
    slab.live += length;
    if (slab.filled === SLAB_SIZE) this.open = undefined;
  }

  release(slab: Slab, length: number): void {
    if ((slab.live -= length) > 0) return;
    slab.filled = 0;
    if (slab === this.open) this.open = undefined;
    this.inUse--;
    this.spare.push(slab);
  }

  /** Lets most of the unused memory go. */
  trim(): void {
    this.spare.splice(KEPT_AFTER_COMMIT);
  }
}
