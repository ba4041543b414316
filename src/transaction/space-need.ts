import { BtrfsError } from '../base/errors.js';
import { formatSize } from '../base/size.js';
import type { Pool } from '../space/block-group.js';
import { delayedRefCost, globalReserve } from '../space/costs.js';
import type { Space } from '../space/space.js';

/** The share of the global reserve that a call must leave. The more space it can free, the deeper it may reach. */
export const Purpose = { GROW: 1, FREE: 0.6, DROP_TREE: 0.3 } as const;

/** What one call asks for. */
export class SpaceNeed {
  constructor(
    private readonly space: Space,
    readonly data: number,
    readonly metadata: number,
    private readonly purpose: number,
  ) {}

  get met(): boolean {
    const { data, metadata } = this.space.groups;
    return this.shortfall(metadata) <= 0 && this.shortfall(data) <= 0;
  }

  /** Adds chunks where the need is not met, and where the devices have enough room to meet it. */
  grow(pool: Pool): void {
    const { allocator, chunks } = this.space;
    if (this.shortfall(pool) > chunks.room(pool)) return;
    while (this.shortfall(pool) > 0 && allocator.grow(pool, this.shortfall(pool)));
  }

  /** Whether metadata is short in fact, and not only by worst-case promises that a flush would take back. */
  get metadataNearlyUsed(): boolean {
    return this.space.groups.metadata.available < 4 * globalReserve(this.space) + this.metadata;
  }

  refusal(): BtrfsError {
    const { data, metadata } = this.space.groups;
    const pool = this.data > 0 && this.shortfall(data) > 0 ? data : metadata;
    const missing = Math.max(this.shortfall(pool) - this.space.chunks.room(pool), this.space.store.nodeSize);
    const kind = pool === data && this.data > 0 ? 'data' : 'metadata';
    return new BtrfsError('ENOSPC', `no space left on device: ${formatSize(missing)} more is needed for ${kind}`);
  }

  /** How many bytes a pool lacks, or if it has more than enough, a number below 1. */
  shortfall(pool: Pool): number {
    const { space } = this;
    const { data, metadata } = space.groups;
    if (pool !== metadata) return this.data > 0 ? this.data - pool.unreserved : 0;
    const kept = delayedRefCost(space) + this.purpose * globalReserve(space);
    return this.metadata + (pool === data ? this.data : 0) + kept - pool.unreserved;
  }
}
