import { BtrfsError } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { parseSize, type Size } from '../../base/size.js';
import type { FileState } from '../../files/state.js';
import type { BalanceItem, Bounds, ChunkFilters } from '../../format/balance-item.js';
import { type ChunkKind, chunkKind, type Profile } from '../../format/chunk.js';
import type { BalanceOutcome, Balancer } from '../../jobs/balance/balancer.js';
import { storedBalance } from '../../procedures/stored-balance.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import {
  badOption,
  booleanOption,
  numberOption,
  profileOption,
  requireJob,
  requireKnownOptions,
} from '../arguments/options.js';
import { call } from '../context.js';

/** Which block groups of one type a balance takes. A group must pass every filter that is given. @public */
export interface BalanceFilters {
  /** Those less full than this percentage, or with `min` at least that full too. 0 takes the empty ones. */
  usage?: number | { min?: number; max?: number };
  /** Those with one of these profiles. */
  profiles?: Profile | Profile[];
  /** Those with a stripe on this device. */
  devid?: number;
  /** Those with a stripe that overlaps these offsets of the device `devid`. */
  drange?: { start?: Size; end?: Size };
  /** Those that overlap these logical addresses. */
  vrange?: { start?: Size; end?: Size };
  /** At most this many, and with `min` none unless there are that many. */
  limit?: number | { min?: number; max?: number };
  /** Those with this many stripes. */
  stripes?: number | { min?: number; max?: number };
  /** The profile that they get. */
  convert?: Profile;
  /** With `convert`, leaves those alone that have the profile already. */
  soft?: boolean;
}

/** What to balance. With none of `data`, `metadata` and `system`, it is everything. @public */
export interface BalanceOptions extends Job {
  /** Takes data block groups. */
  data?: BalanceFilters;
  /** Takes metadata block groups, and unless `system` is given, system ones too. */
  metadata?: BalanceFilters;
  /** Takes system block groups. */
  system?: BalanceFilters;
  /** Allows a conversion that leaves metadata with less redundancy. */
  force?: boolean;
  /** Only tells which block groups would be taken. */
  dryRun?: boolean;
}

/** How a balance has ended. @public */
export interface BalanceResult {
  /** How many block groups were emptied and removed. */
  relocated: number;
  /** The block groups that passed the filters, as they were at the start. */
  selected: { address: number; length: number; used: number; type: ChunkKind; profile: Profile }[];
  /** It was paused, or the volume was unmounted or made read-only, and the rest waits to be resumed. */
  paused: boolean;
}

/** Whether there is a balance, and how far it has come since it was started or resumed. @public */
export interface BalanceStatus {
  /** `'paused'` is also what a crash leaves. */
  state: 'none' | 'running' | 'paused';
  /** Block groups that have been emptied. */
  relocated: number;
  /** Bytes that have been moved. */
  done: number;
  /** Bytes in all the selected groups. */
  total: number;
}

const FILTER_NAMES = ['usage', 'profiles', 'devid', 'drange', 'vrange', 'limit', 'stripes', 'convert', 'soft'];

function inOrder(name: string, bounds: Bounds): Bounds {
  if (bounds[0] > bounds[1])
    throw new BtrfsError('EINVAL', `${name} must not start at ${bounds[0]} and end at ${bounds[1]}`);
  return bounds;
}

function countsOption(name: string, value: NonNullable<BalanceFilters['limit']>, most = Infinity): Bounds {
  if (typeof value !== 'object') return [0, numberOption(name, value, most)];
  requireKnownOptions(value, ['min', 'max']);
  const { min = 0, max } = value;
  return inOrder(name, [numberOption(name, min, most), max === undefined ? Infinity : numberOption(name, max, most)]);
}

function rangeOption(name: string, value: NonNullable<BalanceFilters['vrange']>): Bounds {
  if (typeof value !== 'object') throw badOption(name, 'an object with a start and an end', value);
  requireKnownOptions(value, ['start', 'end']);
  return inOrder(name, [
    parseSize(value.start ?? 0, name),
    value.end === undefined ? Infinity : parseSize(value.end, name),
  ]);
}

function filtersOption(given: BalanceFilters): ChunkFilters {
  requireKnownOptions(given, FILTER_NAMES);
  const parse = <T, R>(value: T | undefined, parser: (value: T) => R): R | undefined =>
    value === undefined ? undefined : parser(value);
  if (given.drange !== undefined && given.devid === undefined) throw new BtrfsError('EINVAL', 'drange needs devid');
  if (given.soft && given.convert === undefined) throw new BtrfsError('EINVAL', 'soft needs convert');
  return {
    usage: parse(given.usage, (usage) => countsOption('usage', usage, 100)),
    profiles: parse(given.profiles, (names) => [names].flat().map((name) => profileOption('profiles', name))),
    devid: parse(given.devid, (id) => numberOption('devid', id, Infinity)),
    drange: parse(given.drange, (range) => rangeOption('drange', range)),
    vrange: parse(given.vrange, (range) => rangeOption('vrange', range)),
    limit: parse(given.limit, (limit) => countsOption('limit', limit)),
    stripes: parse(given.stripes, (count) =>
      countsOption('stripes', typeof count === 'number' ? { min: count, max: count } : count),
    ),
    convert: parse(given.convert, (name) => profileOption('convert', name)),
    soft: booleanOption('soft', given.soft ?? false),
  };
}

function itemOf({ data, metadata, system = metadata, force = false }: BalanceOptions): BalanceItem {
  const fallback = [data, metadata, system].every((filters) => filters === undefined) ? {} : undefined;
  const parse = (filters: BalanceFilters | undefined = fallback): ChunkFilters | undefined =>
    filters === undefined ? undefined : filtersOption(filters);
  return { data: parse(data), metadata: parse(metadata), system: parse(system), force: booleanOption('force', force) };
}

function resultOf({ selected, relocated, paused }: BalanceOutcome): BalanceResult {
  const groups = selected.map(({ chunk, used }) => ({
    address: chunk.start,
    length: chunk.end - chunk.start,
    used,
    type: chunkKind(chunk.type),
    profile: chunk.profile.name,
  }));
  return { relocated, selected: groups, paused };
}

export function* balance(balancer: Balancer, options: BalanceOptions): Task<BalanceResult> {
  requireJob(options, ['data', 'metadata', 'system', 'force', 'dryRun']);
  const item = itemOf(options);
  const dryRun = booleanOption('dryRun', options.dryRun ?? false);
  if (!dryRun) return resultOf(yield* call('balance', undefined, () => balancer.start(item, options)));
  const selected = yield* call('balance', undefined, () => balancer.preview(item, options));
  return resultOf({ selected, relocated: 0, paused: false });
}

export function* resumeBalance(balancer: Balancer, job: Job): Task<BalanceResult> {
  requireJob(job);
  return resultOf(yield* call('balance', undefined, () => balancer.resume(job)));
}

export function* balanceStatus(transactions: Transactions<FileState>, balancer: Balancer): Task<BalanceStatus> {
  const { isEnding } = balancer;
  const stored = yield* transactions.read(({ forest }) => storedBalance(forest));
  const { progress } = balancer;
  return progress
    ? { state: 'running', ...progress }
    : { state: stored && !isEnding ? 'paused' : 'none', relocated: 0, done: 0, total: 0 };
}
