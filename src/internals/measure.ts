import { booleanOption, requireKnownOptions } from '../api/arguments/options.js';
import { wrongType } from '../api/arguments/values.js';
import { contextOf } from '../api/context.js';
import { FileSystem } from '../api/file-system.js';
import { BtrfsError } from '../base/errors.js';
import { host } from '../base/host-globals.js';
import type { Mount } from '../mount/mount.js';
import { type DeviceTraffic, Meter, type WorkCounts } from '../task/meter.js';
import { unmetered } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import { emptyCaches } from './empty-caches.js';

/** What some work cost. The traffic is the sum over all devices. @public */
export interface Costs extends WorkCounts, DeviceTraffic {
  /** The time from the start of the work to its end. */
  milliseconds: number;
  /** The traffic of each device of the volume, by rising id. */
  devices: (DeviceTraffic & { id: number })[];
  /** Whether walks read ahead, as they do from devices that make a read wait. */
  readahead: boolean;
}

/** What some work gave, and what it cost. @public */
export interface Measurement<T> extends Costs {
  /** What the work resolved to. */
  result: T;
}

/** How to measure. @public */
export interface MeasureOptions {
  /** First forget all that can be read again: tree blocks, sharedness, paths, decoded extents and file readahead. */
  cold?: boolean;
}

const measured = new WeakSet<Mount>();

/** Refuses anything but a whole mounted volume. */
export function mountToMeasure(fs: FileSystem): Mount {
  if (!(fs instanceof FileSystem)) {
    throw new BtrfsError(
      'EINVAL',
      'expected a mounted volume: work in a transaction or a view is measured on that too',
    );
  }
  const { mount } = contextOf(fs);
  mount.transactions.requireMounted();
  return mount;
}

/**
 * Counts what the engine does for the calls that begin on a volume while `work` runs, with the readahead and the
 * writeback that they start. Earlier calls and the mount's background jobs are not counted. A volume takes one
 * measurement at a time, and refuses another with `EBUSY`.
 * @public
 */
export async function measure<T>(
  fs: FileSystem,
  work: () => T | Promise<T>,
  options: MeasureOptions = {},
): Promise<Measurement<T>> {
  const mount = mountToMeasure(fs);
  if (typeof work !== 'function') throw wrongType('work', 'a function', work);
  requireKnownOptions(options, ['cold']);
  const cold = booleanOption('cold', options.cold ?? false);
  const { scheduler, store } = mount;
  if (measured.has(mount)) throw new BtrfsError('EBUSY', 'the volume is being measured already');
  measured.add(mount);
  try {
    if (cold) await scheduler.run(unmetered(emptyCaches(mount)));
    store.fetcher.pinDelay();
    const readahead = store.fetcher.worthwhile;
    const meter = (scheduler.meter = new Meter());
    const start = host.now();
    const result = await work();
    const milliseconds = host.now() - start;
    scheduler.meter = undefined;
    await scheduler.run(awaitUnfinished(meter));
    return { result, milliseconds, ...meter.counts, ...trafficOf(mount, meter), readahead };
  } finally {
    scheduler.meter = undefined;
    store.fetcher.unpinDelay();
    measured.delete(mount);
  }
}

/** The set grows while it is walked, since one readahead starts the next. */
function* awaitUnfinished({ unfinished }: Meter): Task<void> {
  for (const work of unfinished) yield work;
}

function trafficOf({ store }: Mount, meter: Meter): DeviceTraffic & Pick<Costs, 'devices'> {
  const devices = Array.from(store.volume.members.values(), ({ item, device }) => ({
    id: item.id,
    ...meter.trafficOf(device),
  }));
  return { ...meter.totalTraffic, devices: devices.sort((first, second) => first.id - second.id) };
}
