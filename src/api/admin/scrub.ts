import type { Job } from '../../base/job.js';
import { parseSize, type Size } from '../../base/size.js';
import type { ScrubSettings } from '../../jobs/scrub/scrub-pass.js';
import { noCounts, type ScrubCounts } from '../../jobs/scrub/scrub-state.js';
import type { Scrubber } from '../../jobs/scrub/scrubber.js';
import type { DamagedFile } from '../../procedures/sweep/damaged-files.js';
import type { Task } from '../../task/task.js';
import { badOption, booleanOption, requireJob } from '../arguments/options.js';
import { call } from '../context.js';

/** How to scrub. @public */
export interface ScrubOptions extends Job {
  /** False only reports. A read-only mount never repairs. */
  repair?: boolean;
  /** The ids of the devices to scrub. All that are present by default. */
  devices?: readonly number[];
  /** The most bytes to read in a second, for each device. */
  rate?: Size;
  /** True goes on where an unfinished scrub of this mount stopped. After a new mount, give its `positions`. */
  resume?: boolean | Readonly<Record<number, number>>;
}

/** How far the running or the last scrub of a mount has come. @public */
export interface ScrubStatus extends ScrubCounts {
  /** Whether it is still at work. */
  running: boolean;
  /** For each device id, the offset before which all has been scrubbed. Empty once the scrub has finished. */
  positions: Record<number, number>;
  /** The counts of each device. */
  devices: (ScrubCounts & { id: number })[];
}

/** What a finished scrub found. @public */
export interface ScrubResult extends ScrubStatus {
  /** The files, in every snapshot, that could not be mended. */
  files: DamagedFile[];
  /** The logical addresses that could not be mended, those of tree blocks included. */
  damaged: { address: number; length: number }[];
}

export function rateOption(rate: Size | undefined): number | undefined {
  const bytes = rate === undefined ? undefined : parseSize(rate, 'rate');
  if (bytes === 0) throw badOption('rate', 'more than 0', rate);
  return bytes;
}

export function scrubStatus({ state, running }: Scrubber): ScrubStatus {
  const devices = [...state.counts].map(([{ item }, counts]) => ({ id: item.id, ...counts }));
  const total = noCounts();
  for (const name of Object.keys(total) as (keyof ScrubCounts)[])
    for (const counts of devices) total[name] += counts[name];
  const positions = Object.fromEntries([...state.positions].map(([{ item }, position]) => [item.id, position]));
  return {
    ...total,
    running,
    positions,
    devices: devices.sort((first, second) => first.id - second.id),
  };
}

function* scrubAndReport(scrubber: Scrubber, settings: ScrubSettings): Task<ScrubResult> {
  const files = yield* scrubber.run(settings);
  const damaged = scrubber.state.damaged.ranges().map(({ start, end }) => ({ address: start, length: end - start }));
  return { ...scrubStatus(scrubber), files, damaged };
}

export function* scrub(scrubber: Scrubber, options: ScrubOptions): Task<ScrubResult> {
  requireJob(options, ['repair', 'devices', 'rate', 'resume']);
  const { devices, resume = false } = options;
  if (devices !== undefined && !(Array.isArray(devices) && devices.length > 0))
    throw badOption('devices', 'a list of device ids', devices);
  const isPosition = (value: number): boolean => Number.isSafeInteger(value) && value >= 0;
  if (
    typeof resume !== 'boolean' &&
    !(resume && typeof resume === 'object' && Object.values(resume).every(isPosition))
  ) {
    throw badOption('resume', 'true, false or the positions of an earlier scrub', resume);
  }
  const settings = {
    ...options,
    resume,
    repair: booleanOption('repair', options.repair ?? true),
    rate: rateOption(options.rate),
  };
  return yield* call('scrub', undefined, () => scrubAndReport(scrubber, settings));
}
