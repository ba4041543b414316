import { RangeSet } from '../../base/range-set.js';

const GATHERED = 1 << 16;

/** Measures the union of many ranges. Sorting them in bulk costs a fraction of placing each one in a set. */
export class RangeUnion {
  private readonly united = new RangeSet();
  private readonly starts: number[] = [];
  private readonly ends: number[] = [];

  get size(): number {
    this.unite();
    return this.united.size;
  }

  add(start: number, end: number): void {
    const { starts, ends } = this;
    if (ends.length > 0 && ends[ends.length - 1] === start) ends[ends.length - 1] = end;
    else if (starts.push(start) + ends.push(end) === 2 * GATHERED) this.unite();
  }

  /** With starts and ends sorted apart, a gap lies wherever the n-th end comes before the start after the n-th. */
  private unite(): void {
    const [starts, ends] = [this.starts, this.ends].map((bounds) => new Float64Array(bounds.splice(0)).sort());
    for (let first = 0, last = 0; last < ends.length; last++) {
      if (last + 1 < starts.length && starts[last + 1] <= ends[last]) continue;
      this.united.add(starts[first], ends[last]);
      first = last + 1;
    }
  }
}
