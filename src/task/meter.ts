import type { BlockDevice } from '../device/block-device.js';
import type { Future } from './future.js';

/** The requests that one device was given, failed ones included. @public */
export interface DeviceTraffic {
  /** Requests to read. */
  reads: number;
  /** What those asked for. */
  bytesRead: number;
  /** Requests to write. */
  writes: number;
  /** What those carried. */
  bytesWritten: number;
  /** Requests to make the writes durable. */
  flushes: number;
  /** Ranges that it was told are unused. */
  discards: number;
}

/** What the engine did for some work. @public */
export interface WorkCounts {
  /** Descents from the top of a tree. A seek that stays within the cursor's leaf is none. */
  searches: number;
  /** Tree blocks that came from the devices, those read ahead included. */
  blocksRead: number;
  /** The times that a tree block was needed and cost no read. The first use of one that the work read ahead is no hit. */
  cacheHits: number;
  /** Backrefs that were followed from a data extent or a tree block towards its owners. */
  backrefsFollowed: number;
  /** The times that the extent tree or the delayed refs were asked whether a block or an extent is shared. */
  sharednessFound: number;
  /** The times that an earlier answer served instead. */
  sharednessRemembered: number;
}

function noTraffic(): DeviceTraffic {
  return { reads: 0, bytesRead: 0, writes: 0, bytesWritten: 0, flushes: 0, discards: 0 };
}

/** Counts what some tasks do. A task has the meter of the one that started it. */
export class Meter {
  readonly counts: WorkCounts = {
    searches: 0,
    blocksRead: 0,
    cacheHits: 0,
    backrefsFollowed: 0,
    sharednessFound: 0,
    sharednessRemembered: 0,
  };
  /** Work that no call waits for, such as readahead, and that ends by itself. */
  readonly unfinished = new Set<Future<unknown>>();
  private readonly traffic = new Map<BlockDevice | undefined, DeviceTraffic>();
  /** The blocks that were read ahead, and not needed so far. */
  private readonly unused = new Set<number>();

  /** Of all devices, also those that have left the volume since. */
  get totalTraffic(): DeviceTraffic {
    const total = noTraffic();
    for (const traffic of this.traffic.values()) {
      for (const name of Object.keys(total) as (keyof DeviceTraffic)[]) total[name] += traffic[name];
    }
    return total;
  }

  /** The counters of a device, to read or to raise. */
  trafficOf(device: BlockDevice | undefined): DeviceTraffic {
    let traffic = this.traffic.get(device);
    if (!traffic) this.traffic.set(device, (traffic = noTraffic()));
    return traffic;
  }

  noteRead(device: BlockDevice, bytes: number): void {
    const traffic = this.trafficOf(device);
    traffic.reads++;
    traffic.bytesRead += bytes;
  }

  noteWrite(device: BlockDevice, bytes: number): void {
    const traffic = this.trafficOf(device);
    traffic.writes++;
    traffic.bytesWritten += bytes;
  }

  noteBlockRead(address: number, ahead: boolean): void {
    this.counts.blocksRead++;
    if (ahead) this.unused.add(address);
    else this.unused.delete(address);
  }

  /** A block needed no read of its own. It counts the same whether its readahead had ended or had to be waited for. */
  noteBlockFound(address: number): void {
    if (!this.unused.delete(address)) this.counts.cacheHits++;
  }

  /** Has the measurement wait for work that its calls leave running. */
  include(work: Future<unknown>): void {
    this.unfinished.add(work);
    work.onEnd(() => this.unfinished.delete(work));
  }
}
