import type { Range } from '../base/range-list.js';
import { RangeSet } from '../base/range-set.js';
import { alignUp } from '../base/size.js';
import type { Chunk, ProfileLayout } from '../format/chunk.js';
import type { Future } from '../task/future.js';
import { RowGuard } from './row-guard.js';

/** The block groups of one type, taken together. */
export class Pool {
  readonly groups: BlockGroup[] = [];
  /** Bytes that can be allocated now. */
  available = 0;
  /** Bytes of those that have been promised to accepted calls. */
  reserved = 0;
  /** The group that the last allocation came from. */
  current: BlockGroup | undefined = undefined;
  /** Whether a group of raid5 or raid6 has been among them. */
  hasParity = false;

  constructor(
    /** A `ChunkType`. */
    readonly type: number,
    /** The profile of new chunks. */
    public profile: ProfileLayout,
  ) {}

  get unreserved(): number {
    return this.available - this.reserved;
  }

  /** Where the groups differ, as a degraded mount by Linux leaves them, new chunks get the most redundant profile. */
  keepSafestProfile(): void {
    const safety = ({ tolerance, copies }: ProfileLayout): number => 2 * tolerance + Number(copies > 1);
    const profiles = this.groups.filter(({ readOnly }) => !readOnly).map(({ chunk }) => chunk.profile);
    if (profiles.length > 0)
      this.profile = profiles.reduce((best, next) => (safety(next) >= safety(best) ? next : best));
  }
}

/** The space of one chunk. */
export class BlockGroup implements Range {
  readonly start: number;
  readonly end: number;
  /** Bytes that can be allocated now: not used, allocated, pinned or excluded. */
  available = 0;
  /** Where those bytes are. It is loaded before the first allocation. */
  free: RangeSet | undefined = undefined;
  loading: Future<void> | undefined = undefined;
  /** No piece of `free` can serve more than this. */
  largest = Infinity;
  /** `used`, as of the last commit. */
  committedUsed: number;
  /** What the free-space tree has yet to be told. */
  becameFree = new RangeSet();
  becameUsed = new RangeSet();
  /** Nothing is allocated in it, and its pool does not count its free bytes. Change it with `setReadOnly`. */
  readOnly = false;
  /** Present if the chunk has parity. */
  readonly rows: RowGuard | undefined = undefined;
  /** The search goes on from the last allocation, so that what is written together lies together. */
  private next = 0;

  constructor(
    readonly chunk: Chunk,
    readonly pool: Pool,
    /** The bytes that have extent items. */
    public used: number,
    /** The addresses that lie over superblock copies or in the boot area. */
    readonly excluded: RangeSet,
  ) {
    this.start = chunk.start;
    this.end = chunk.end;
    this.committedUsed = used;
    if (chunk.profile.parity > 0) this.rows = new RowGuard(this);
  }

  get length(): number {
    return this.end - this.start;
  }

  /** Whether nothing in it is used, allocated or pinned. */
  get vacant(): boolean {
    return this.used === 0 && this.available === this.length - this.excluded.size;
  }

  /** What it adds to its pool's available bytes. */
  get offered(): number {
    return this.readOnly ? 0 : this.available;
  }

  setAvailable(bytes: number): void {
    if (!this.readOnly) this.pool.available += bytes - this.available;
    this.available = bytes;
  }

  setReadOnly(readOnly: boolean): void {
    this.pool.available -= this.offered;
    this.readOnly = readOnly;
    this.pool.available += this.offered;
  }

  /** Takes over a loaded set of free ranges. */
  setFree(free: RangeSet): void {
    for (const { start, end } of this.excluded.ranges()) free.remove(start, end);
    this.free = free;
    this.forgetLargest();
    this.setAvailable(free.size);
  }

  /** Takes between `least` and `most` bytes that start at a multiple of `alignment` within the group. */
  take(least: number, most: number, alignment: number): Range | undefined {
    const { free } = this;
    if (!free || this.readOnly || least > this.largest) return undefined;
    let largest = 0;
    const startIn = (range: Range): number => this.start + alignUp(range.start - this.start, alignment);
    const fits = (range: Range): boolean => {
      largest = Math.max(largest, range.end - startIn(range));
      return largest >= least;
    };
    const range = free.find(this.next, fits) ?? free.find(0, fits);
    if (!range) {
      this.largest = largest;
      return undefined;
    }
    const start = startIn(range);
    const end = Math.min(start + most, range.end);
    this.claim(start, end);
    this.next = end;
    return { start, end };
  }

  /** Takes a given range out of the loaded free space. Returns how much of it was free. */
  claim(start: number, end: number): number {
    const taken = this.free?.remove(start, end) ?? 0;
    this.setAvailable(this.available - taken);
    return taken;
  }

  /** Makes a range available again. */
  giveBack(start: number, end: number): void {
    for (const range of this.excluded.gaps(start, end)) {
      this.free?.add(range.start, range.end);
      this.setAvailable(this.available + range.end - range.start);
    }
    this.forgetLargest();
  }

  /** Notes that an extent item for the range was inserted or deleted. */
  account(start: number, end: number, inserted: boolean): void {
    this.used += inserted ? end - start : start - end;
    const [undone, pending] = inserted ? [this.becameFree, this.becameUsed] : [this.becameUsed, this.becameFree];
    if (!undone.overlaps(start, end)) return pending.add(start, end);
    for (const gap of undone.gaps(start, end)) pending.add(gap.start, gap.end);
    undone.remove(start, end);
  }

  private forgetLargest(): void {
    this.largest = Infinity;
    if (this.rows) this.rows.largest = Infinity;
  }
}
