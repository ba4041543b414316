// Each seed leaves a random half of the features out. Faults hide where one feature covers for another.
import { BtrfsError } from '../../base/errors.js';
import { ACTIONS } from './clients/actions/index.js';
import { JOBS } from './jobs.js';
import { LAYOUTS } from './layouts.js';
import type { Limits, Picker } from './picker.js';
import type { VolumePlan } from './volume.js';

/** Beside the clients' actions and the jobs. */
export const CONDITIONS = [
  'deepTrees',
  'tinyCache',
  'fullVolume',
  'severalDevices',
  'reorderedRequests',
  'countedQuotas',
  'compression',
  'autodefrag',
  'discard',
  'reclaim',
  'hotTrack',
  'abortedJobs',
  'remounts',
  'racedUnmounts',
  'powerCuts',
  'deviceFailures',
  'timedCommits',
  'blockingCalls',
  'views',
];

const FEATURES = [...Object.keys(ACTIONS), ...Object.keys(JOBS), ...CONDITIONS];

/** These are drawn from a stream of their own, so that all else about a seed is as it is without them. */
const DRAWN_APART = ['views'];

/** A set of names. `fixed` turns some on or off, as in `{ defrag: true }`. */
export function chooseFeatures(
  pick: Picker,
  apart: Picker,
  fixed: Readonly<Record<string, boolean | undefined>> = {},
): Set<string> {
  const unknown = Object.keys(fixed).find((name) => !FEATURES.includes(name));
  if (unknown) throw new BtrfsError('EINVAL', `there is no feature '${unknown}'`);
  const chosen = FEATURES.map(
    (name) => [name, (DRAWN_APART.includes(name) ? apart : pick).chance(0.5) || ACTIONS[name]?.always] as const,
  );
  return new Set(chosen.filter(([name, drawn]) => fixed[name] ?? drawn).map(([name]) => name));
}

/** The volume of a run. */
export function describeVolume(pick: Picker, features: ReadonlySet<string>): VolumePlan & Limits {
  const has = (name: string) => features.has(name);
  const layouts = Object.keys(LAYOUTS).filter((name) => LAYOUTS[name].devices > 1 === has('severalDevices'));
  const layout = LAYOUTS[pick.one(layouts)];
  const full = has('fullVolume');
  return {
    layout,
    size: full ? pick.one(['12M', '16M', '24M'] as const) : '128M',
    largest: full ? 600_000 : pick.one([9000, 24_000, 150_000]),
    tight: full,
    quotas: has('countedQuotas'),
    format: has('deepTrees') ? { nodeSize: '4K' } : {},
    disks: { reorder: has('reorderedRequests') },
    options: {
      compress: has('compression') ? pick.one(['lzo', 'zlib:1', 'zstd:1'] as const) : 'no',
      discard: has('discard'),
      reclaimThreshold: has('reclaim') ? 70 : 0,
      autodefrag: has('autodefrag'),
      hotTrack: has('hotTrack'),
      cacheSize: has('tinyCache') ? pick.one([0, '512K'] as const) : '64M',
      dirtySize: has('tinyCache') ? 0 : '64M',
      busyTimeout: Infinity,
    },
  };
}
