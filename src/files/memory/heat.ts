import type { Environment } from '../../base/environment.js';
import { HostReflect } from '../../base/host-globals.js';
import { MiB } from '../../base/size.js';
import { hostEnvironment } from '../../platform/host-environment.js';
import type { Scheduler } from '../../task/scheduler.js';
import type { InodeId } from './open-files.js';

/** The size of the ranges that are tracked. */
export const HEAT_RANGE = MiB;
/** It halves in ten minutes. */
const DECAY_PER_MILLISECOND = Math.LN2 / (10 * 60 * 1000);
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

/** The fields of a counter. Reads and writes each have a count, and the first and last time since tracking began. */
const [READS, WRITES, HEAT, DIVIDED, FIELDS] = [0, 3, 6, 7, 8];
const [FIRST, LAST] = [1, 2];

/** Accesses are counted in batches, for which the counters come into the processor's cache once. */
const [NOTES_PER_BATCH, NOTE_FIELDS] = [1024, 6];

/** By inode number or by the index of a range, where its counter starts. For dense keys it is far quicker than a `Map`. */
type Counters = Record<number, number | undefined>;

function entriesOf(counters: Counters): [key: number, counter: number][] {
  return Object.keys(counters).map((key) => [Number(key), counters[Number(key)] as number]);
}

/** The heat of a file, or with an `offset` of a range of it. */
export interface HotSpot extends InodeId, Heat {
  readonly offset?: number;
}

/** Counts the reads and writes of files and their ranges, in bounded memory. */
export class HeatMap {
  private tracked = 0;
  private readonly noted = new Float64Array(NOTES_PER_BATCH * NOTE_FIELDS);
  private notedLength = 0;
  /** All counters, a cache line each. As objects, they made a small read a tenth slower. */
  private fields = new Float64Array(1024 * FIELDS);
  private readonly unused: number[] = [];
  private readonly subvolumes = new Map<number, Counters>();
  /** By the file's counter. Until a file is used beyond its first range, that has no counter but the file's. */
  private readonly ranges = new Map<number, Counters>();
  private readonly epoch: number;
  /** The time of the last access, and the scheduler's reading until which that stands. */
  private time = 0;
  private timeExpires = -Infinity;

  constructor(
    private readonly environment: Environment,
    private readonly scheduler?: Scheduler,
  ) {
    this.epoch = environment.now();
  }

  /** How many counters there are. */
  get size(): number {
    this.countNoted();
    return this.tracked;
  }

  note(root: number, inode: number, offset: number, length: number, writing: boolean): void {
    const { scheduler } = this;
    // The host's clock would cost more than all the rest, and every call has just been paced.
    if (!scheduler || scheduler.lastReading >= this.timeExpires) this.readClock();
    const { noted, notedLength: at } = this;
    noted[at] = root;
    noted[at + 1] = inode;
    noted[at + 2] = offset;
    noted[at + 3] = length;
    noted[at + 4] = writing ? WRITES : READS;
    noted[at + 5] = this.time;
    if ((this.notedLength += NOTE_FIELDS) === noted.length) this.countNoted();
  }

  /** Forgets a file, or without `inode` a whole subvolume. */
  forget(root: number, inode?: number): void {
    this.countNoted();
    const files = this.subvolumes.get(root);
    if (!files) return;
    for (const id of inode === undefined ? Object.keys(files).map(Number) : [inode]) this.drop(files, id);
    if (inode === undefined) this.subvolumes.delete(root);
  }

  /** The heat of a file, or of the range that holds `offset`. */
  of({ root, inode }: InodeId, offset?: number): Heat {
    this.countNoted();
    this.readClock();
    let counter = this.subvolumes.get(root)?.[inode];
    if (counter !== undefined && offset !== undefined)
      counter = this.rangesOf(counter)[Math.floor(offset / HEAT_RANGE)];
    return counter === undefined
      ? { temperature: 0, reads: { count: 0 }, writes: { count: 0 } }
      : this.describe(counter);
  }

  /** Every file, or every range, the hottest first. */
  ranking(ranges: boolean): HotSpot[] {
    this.countNoted();
    this.readClock();
    const spots: HotSpot[] = [];
    for (const [root, files] of this.subvolumes) {
      for (const [inode, file] of entriesOf(files)) {
        if (!ranges) spots.push({ root, inode, ...this.describe(file) });
        else
          for (const [index, range] of entriesOf(this.rangesOf(file)))
            spots.push({ root, inode, offset: index * HEAT_RANGE, ...this.describe(range) });
      }
    }
    return spots.sort((first, second) => second.temperature - first.temperature);
  }

  private readClock(): void {
    this.time = Math.round(this.environment.now() - this.epoch);
    if (this.scheduler && this.environment === hostEnvironment) this.timeExpires = this.scheduler.lastReading + 1;
  }

  private countNoted(): void {
    const { noted, notedLength, subvolumes, time } = this;
    let files: Counters | undefined;
    this.notedLength = 0;
    for (let at = 0; at < notedLength; at += NOTE_FIELDS) {
      const root = noted[at];
      if (!files || root !== noted[at - NOTE_FIELDS]) subvolumes.set(root, (files = subvolumes.get(root) ?? {}));
      // A key that is known to be a small integer is found in half the time.
      const inode = (noted[at + 1] | 0) === noted[at + 1] ? noted[at + 1] | 0 : noted[at + 1];
      const file = files[inode] ?? this.track(files, inode);
      const offset = noted[at + 2];
      const length = noted[at + 3];
      const kind = noted[at + 4] | 0;
      this.time = noted[at + 5];
      if (offset + length > HEAT_RANGE || this.fields[file + DIVIDED] > 0) this.countRanges(file, offset, length, kind);
      this.count(file, kind);
      if (this.tracked > MOST_TRACKED) this.forgetColdest();
    }
    this.time = time;
  }

  private count(counter: number, kind: number): void {
    const { fields, time } = this;
    fields[counter + HEAT] = this.temperature(counter) + 1;
    if (fields[counter + kind]++ === 0) fields[counter + kind + FIRST] = time;
    fields[counter + kind + LAST] = time;
  }

  private countRanges(file: number, offset: number, length: number, kind: number): void {
    let ranges = this.ranges.get(file);
    if (!ranges) {
      this.ranges.set(file, (ranges = {}));
      if (this.fields[file + HEAT] > 0) {
        const first = this.track(ranges, 0);
        this.fields.copyWithin(first, file, file + FIELDS);
      }
      this.fields[file + DIVIDED] = 1;
    }
    for (let index = Math.floor(offset / HEAT_RANGE); index * HEAT_RANGE < offset + length; index++)
      this.count(ranges[index] ?? this.track(ranges, index), kind);
  }

  private temperature(counter: number): number {
    const { fields } = this;
    const idle = this.time - Math.max(fields[counter + READS + LAST], fields[counter + WRITES + LAST]);
    const decay = Math.max(idle, 0) * DECAY_PER_MILLISECOND;
    // Within a second of the last access, two terms of the series are exact to nine digits.
    return fields[counter + HEAT] * (decay < 0.001 ? 1 - decay * (1 - decay / 2) : Math.exp(-decay));
  }

  private rangesOf(file: number): Counters {
    return this.ranges.get(file) ?? { 0: file };
  }

  private describe(counter: number): Heat {
    const { epoch, fields } = this;
    const stats = (at: number): AccessStats =>
      accessStats(fields[at], epoch + fields[at + FIRST], epoch + fields[at + LAST]);
    return { temperature: this.temperature(counter), reads: stats(counter + READS), writes: stats(counter + WRITES) };
  }

  private track(counters: Counters, key: number): number {
    const counter = this.unused.pop() ?? this.tracked * FIELDS;
    if (counter === this.fields.length) {
      const fields = new Float64Array(2 * counter);
      fields.set(this.fields);
      this.fields = fields;
    }
    counters[key] = counter;
    this.tracked++;
    return counter;
  }

  private drop(counters: Counters, key: number): void {
    const counter = counters[key];
    if (counter === undefined) return;
    const ranges = this.ranges.get(counter);
    if (ranges) for (const [index] of entriesOf(ranges)) this.drop(ranges, index);
    this.ranges.delete(counter);
    HostReflect.deleteProperty(counters, key);
    this.fields.fill(0, counter, counter + FIELDS);
    this.unused.push(counter);
    this.tracked--;
  }

  /** A file is at least as hot as each of its ranges, so those go first. */
  private forgetColdest(): void {
    const visit = (counters: Counters, action: (counters: Counters, key: number, temperature: number) => void): void =>
      entriesOf(counters).forEach(([key, counter]) => {
        const ranges = this.ranges.get(counter);
        if (ranges) visit(ranges, action);
        action(counters, key, this.temperature(counter));
      });
    const temperatures = new Float64Array(this.tracked);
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
