import type { BlockGroups } from './block-groups.js';

/** Space that has been promised. It keeps its own amounts, and so releases exactly what it took. */
export class Reservation {
  data = 0;
  metadata = 0;

  constructor(private readonly groups: BlockGroups) {}

  /** Takes more, or with negative amounts gives some back. The caller has checked that the space exists. */
  add(data: number, metadata: number): void {
    this.data += data;
    this.metadata += metadata;
    this.groups.data.reserved += data;
    this.groups.metadata.reserved += metadata;
  }

  /** Passes amounts on. What this one lacks of them is taken from the pools unchecked. */
  transfer(to: Reservation, data: number, metadata: number): void {
    this.add(-Math.min(data, this.data), -Math.min(metadata, this.metadata));
    to.add(data, metadata);
  }

  release(): void {
    this.add(-this.data, -this.metadata);
  }
}
