import { KiB, MiB } from '../../base/size.js';
import type { Member } from '../../volume/member.js';
import type { Location } from '../../volume/redundancy.js';

/** Zones are ranges of logical addresses, so the mirrors of a block agree on its zone. */
const ZONE_SIZE = 16 * MiB;
export const LARGEST_RUN = 256 * KiB;

/** A block that any of several devices can serve. */
export interface Wanted {
  readonly address: number;
  readonly places: readonly Location[];
}

/** Blocks that lie one after another on a device. */
export interface Run<T> extends Location {
  readonly blocks: T[];
}

/** What waits for one device. */
interface Lane<T> {
  /** By zone, then by offset on the device. */
  readonly zones: Map<number, Map<number, T>>;
  /** The zone that it is reading, and the offsets still to go there, the lowest last. */
  zone: number;
  sweep: number[];
}

const zoneOf = ({ address }: Wanted): number => Math.floor(address / ZONE_SIZE);

/** Blocks that wait to be read, in the order that suits the devices. Each waits on all its mirrors until one takes it. */
export class Zones<T extends Wanted> {
  private readonly lanes = new Map<Member, Lane<T>>();

  constructor(private readonly blockSize: number) {}

  /** The devices that have something to read. */
  get members(): Member[] {
    return [...this.lanes.keys()];
  }

  add(block: T): void {
    for (const { member, offset } of block.places) {
      let lane = this.lanes.get(member);
      if (!lane) this.lanes.set(member, (lane = { zones: new Map(), zone: -1, sweep: [] }));
      let zone = lane.zones.get(zoneOf(block));
      if (!zone) lane.zones.set(zoneOf(block), (zone = new Map()));
      zone.set(offset, block);
    }
  }

  remove(block: T): void {
    for (const { member, offset } of block.places) {
      const zones = this.lanes.get(member)?.zones;
      const zone = zones?.get(zoneOf(block));
      if (!zones || !zone?.delete(offset) || zone.size > 0) continue;
      zones.delete(zoneOf(block));
      if (zones.size === 0) this.lanes.delete(member);
    }
  }

  /** Takes the next run of a device, which goes through one zone in disk order before it turns to another. */
  takeNext(member: Member): Run<T> | undefined {
    const lane = this.lanes.get(member);
    if (!lane) return undefined;
    for (;;) {
      const offset = lane.sweep.pop();
      const block = offset === undefined ? this.chooseZone(lane) : lane.zones.get(lane.zone)?.get(offset);
      if (block) return this.take(block, { member, offset: offset as number });
    }
  }

  /** Takes a block out of turn, with the neighbours that follow it at `place`. */
  take(first: T, { member, offset }: Location): Run<T> {
    const zone = this.lanes.get(member)?.zones.get(zoneOf(first));
    const blocks: T[] = [];
    for (let block: T | undefined = first; block; block = zone?.get(offset + blocks.length * this.blockSize)) {
      this.remove(block);
      if (blocks.push(block) * this.blockSize >= LARGEST_RUN) break;
    }
    return { member, offset, blocks };
  }

  /** Turns to the fullest zone, preferring one that no other device is reading. */
  private chooseZone(lane: Lane<T>): undefined {
    const busy = [...this.lanes.values()].filter((other) => other !== lane && other.sweep.length > 0);
    let bestScore = -Infinity;
    for (const [index, zone] of lane.zones) {
      const score = zone.size - (busy.some((other) => other.zone === index) ? ZONE_SIZE : 0);
      if (score <= bestScore) continue;
      bestScore = score;
      lane.zone = index;
    }
    lane.sweep = [...(lane.zones.get(lane.zone)?.keys() ?? [])].sort((first, second) => second - first);
  }
}
