import type { Range } from '../base/range-list.js';
import { Future } from './future.js';

/** A held or awaited lock on a byte range. */
export interface RangeClaim extends Readonly<Range> {
  readonly exclusive: boolean;
  /** Set while the claim waits; it ends when the claim is granted. */
  waiting: Future<void> | undefined;
}

function conflicts(first: RangeClaim, second: RangeClaim): boolean {
  return (first.exclusive || second.exclusive) && first.start < second.end && second.start < first.end;
}

/** Shared and exclusive locks on the byte ranges of one file. Conflicting claims are granted in order of arrival. */
export class RangeLock {
  private readonly claims = new Set<RangeClaim>();
  private exclusiveClaims = 0;

  get idle(): boolean {
    return this.claims.size === 0;
  }

  get wantedExclusively(): boolean {
    return this.exclusiveClaims > 0;
  }

  /** The caller waits for the claim's `waiting`, if it is set, and releases the claim in any case. */
  claim(start: number, end: number, exclusive: boolean): RangeClaim {
    const claim: RangeClaim = { start, end, exclusive, waiting: undefined };
    this.claims.add(claim);
    if (exclusive) this.exclusiveClaims++;
    if (this.blocked(claim)) claim.waiting = new Future();
    return claim;
  }

  release(claim: RangeClaim): void {
    const othersMayWait = this.exclusiveClaims > 0;
    this.claims.delete(claim);
    if (claim.exclusive) this.exclusiveClaims--;
    if (!othersMayWait) return;
    for (const other of this.claims) {
      if (!other.waiting || this.blocked(other)) continue;
      const { waiting } = other;
      other.waiting = undefined;
      waiting.resolve();
    }
  }

  private blocked(claim: RangeClaim): boolean {
    if (this.exclusiveClaims === 0) return false;
    for (const earlier of this.claims) {
      if (earlier === claim) break;
      if (conflicts(earlier, claim)) return true;
    }
    return false;
  }
}
