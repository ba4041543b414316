import type { FileExtent } from '../../format/file-extent.js';
import type { Future } from '../../task/future.js';

const KEPT = 32;

/** The last few compressed extents that were read in part, so that neighbouring reads decode each only once. */
export class DecodedExtents {
  private readonly entries = new Map<number, { generation: number; data: Future<Uint8Array> }>();

  find({ address, generation }: FileExtent): Future<Uint8Array> | undefined {
    const entry = this.entries.get(address);
    return entry?.generation === generation ? entry.data : undefined;
  }

  keep({ address, generation }: FileExtent, data: Future<Uint8Array>): void {
    this.entries.delete(address);
    this.entries.set(address, { generation, data });
    for (const oldest of this.entries.keys()) {
      if (this.entries.size <= KEPT) break;
      this.entries.delete(oldest);
    }
    data.onEnd(() => data.failed && this.forget(address));
  }

  clear(): void {
    this.entries.clear();
  }

  forget(address: number): void {
    this.entries.delete(address);
  }
}
