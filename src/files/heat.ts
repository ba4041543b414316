import type { Environment } from '../base/environment.js';
import { MiB } from '../base/size.js';
import type { InodeId } from './open-files.js';

/** The size of the ranges that are tracked. */
export const HEAT_RANGE = MiB;
const HALF_LIFE_MILLISECONDS = 10 * 60 * 1000;
/** Files and ranges together, which then take about 8 MiB. Past that, the coldest half is forgotten. */
export const MOST_TRACKED = 32_768;

/** The reads, or the writes, of a file or a range. @public */
export interface AccessStats {
  /** How many calls there were. */
  count: number;
  /** When the last was, in milliseconds since 1970. */
  last?: number;
  /** The average milliseconds from one to the next. */
  interval?: number;
}

/** How much a file or a range has been used since it is tracked. @public */
export interface Heat {
  /** Each read or write adds 1, and it halves every ten minutes. */
  temperature: number;
  /** The calls that read from it. */
  reads: AccessStats;
  /** The calls that wrote to it. */
  writes: AccessStats;
}

function accessStats(count: number, first: number, last: number): AccessStats {
  if (count === 0) return { count };
  return count === 1 ? { count, last } : { count, last, interval: (last - first) / (count - 1) };
}

/** Its times count from the start of tracking, so that they are small integers and need no memory of their own. */
class Counter {
  reads = 0;
  firstRead = 0;
  lastRead = 0;
  writes = 0;
  firstWrite = 0;
  lastWrite = 0;
  /** As of the last access. */
  heat = 0;
  /** Of a file, by index. Until it is used beyond its first range, that has no counter but the file's. */
  ranges: Map<number, Counter> | undefined = undefined;

  temperature(now: number): number {
    const idle = now - Math.max(this.lastRead, this.lastWrite);
    return idle > 0 ? this.heat * Math.exp((-Math.LN2 * idle) / HALF_LIFE_MILLISECONDS) : this.heat;
  }

  count(now: number, writing: boolean): void {
    this.heat = this.temperature(now) + 1;
    if (writing) {
      if (this.writes++ === 0) this.firstWrite = now;
      this.lastWrite = now;
    } else {
      if (this.reads++ === 0) this.firstRead = now;
      this.lastRead = now;
    }
  }
}

/** The heat of a file, or with an `offset` of a range of it. */
export interface HotSpot extends InodeId, Heat {
  readonly offset?: number;
}

/** Counts the reads and writes of files and their ranges, in bounded memory. */
export class HeatMap {
  /** How many counters there are. */
  size = 0;
  private readonly subvolumes = new Map<number, Map<number, Counter>>();
  private readonly epoch: number;

  constructor(private readonly environment: Environment) {
    this.epoch = environment.now();
  }

  note(root: number, inode: number, offset: number, length: number, writing: boolean): void {
    const now = this.now();
    let files = this.subvolumes.get(root);
    if (!files) this.subvolumes.set(root, (files = new Map()));
    const file = files.get(inode) ?? this.track(files, inode);
    if (!file.ranges && offset + length > HEAT_RANGE) {
      const ranges = new Map<number, Counter>();
      if (file.reads + file.writes > 0) Object.assign(this.track(ranges, 0), file);
      file.ranges = ranges;
    }
    file.count(now, writing);
    const { ranges } = file;
    for (let index = Math.floor(offset / HEAT_RANGE); ranges && index * HEAT_RANGE < offset + length; index++) {
      (ranges.get(index) ?? this.track(ranges, index)).count(now, writing);
    }
    if (this.size > MOST_TRACKED) this.forgetColdest(now);
  }

  /** Forgets a file, or without `inode` a whole subvolume. */
  forget(root: number, inode?: number): void {
    const files = this.subvolumes.get(root);
    if (!files) return;
    for (const id of inode === undefined ? files.keys() : [inode]) this.drop(files, id);
    if (inode === undefined) this.subvolumes.delete(root);
  }

  /** The heat of a file, or of the range that holds `offset`. */
  of({ root, inode }: InodeId, offset?: number): Heat {
    const file = this.subvolumes.get(root)?.get(inode);
    const counter = file && offset !== undefined ? rangesOf(file).get(Math.floor(offset / HEAT_RANGE)) : file;
    return this.describe(counter ?? new Counter(), this.now());
  }

  /** Every file, or every range, the hottest first. */
  ranking(ranges: boolean): HotSpot[] {
    const now = this.now();
    const spots: HotSpot[] = [];
    for (const [root, files] of this.subvolumes) {
      for (const [inode, file] of files) {
        if (!ranges) spots.push({ root, inode, ...this.describe(file, now) });
        else
          for (const [index, range] of rangesOf(file))
            spots.push({ root, inode, offset: index * HEAT_RANGE, ...this.describe(range, now) });
      }
    }
    return spots.sort((first, second) => second.temperature - first.temperature);
  }

  private now(): number {
    return Math.round(this.environment.now() - this.epoch);
  }

  private describe(counter: Counter, now: number): Heat {
    const { epoch } = this;
    return {
      temperature: counter.temperature(now),
      reads: accessStats(counter.reads, epoch + counter.firstRead, epoch + counter.lastRead),
      writes: accessStats(counter.writes, epoch + counter.firstWrite, epoch + counter.lastWrite),
    };
  }

  private track(counters: Map<number, Counter>, key: number): Counter {
    const counter = new Counter();
    counters.set(key, counter);
    this.size++;
    return counter;
  }

  private drop(counters: Map<number, Counter>, key: number): void {
    const counter = counters.get(key);
    if (!counter) return;
    counters.delete(key);
    this.size -= 1 + (counter.ranges?.size ?? 0);
  }

  /** A file is at least as hot as each of its ranges, so those go first. */
  private forgetColdest(now: number): void {
    const visit = (
      counters: Map<number, Counter>,
      action: (counters: Map<number, Counter>, key: number, temperature: number) => void,
    ): void =>
      counters.forEach((counter, key) => {
        if (counter.ranges) visit(counter.ranges, action);
        action(counters, key, counter.temperature(now));
      });
    const temperatures = new Float64Array(this.size);
    let count = 0;
    for (const files of this.subvolumes.values())
      visit(files, (_, __, temperature) => (temperatures[count++] = temperature));
    const excess = count - MOST_TRACKED / 2;
    const limit = temperatures.sort()[excess - 1];
    let ties = excess - temperatures.indexOf(limit);
    for (const files of this.subvolumes.values()) {
      visit(files, (counters, key, temperature) => {
        if (temperature < limit || (temperature === limit && ties-- > 0)) this.drop(counters, key);
      });
    }
  }
}

function rangesOf(file: Counter): ReadonlyMap<number, Counter> {
  return file.ranges ?? new Map([[0, file]]);
}
