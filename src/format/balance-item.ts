// While a balance is running or paused, the root tree holds its filters.

import { getI64, set64, viewOf } from '../base/bytes.js';
import { corrupt } from '../base/errors.js';
import { type ProfileLayout, PROFILES } from './chunk.js';
import { ItemType, ObjectId } from './constants.js';
import { Key } from './key.js';

export const BALANCE_KEY: Key = Key.of(ObjectId.BALANCE, ItemType.TEMPORARY_ITEM, 0);

const FILTERS_SIZE = 136;
const BALANCE_ITEM_SIZE = 8 + 3 * FILTERS_SIZE + 32;
/** In their order in the item, with their bits in its flags. */
const KINDS = [
  ['data', 1],
  ['metadata', 4],
  ['system', 2],
] as const;
const FORCE = 8;
const Field = {
  PROFILES: 0,
  USAGE: 8,
  DEVID: 16,
  DRANGE: 24,
  VRANGE: 40,
  TARGET: 56,
  FLAGS: 64,
  LIMIT: 72,
  STRIPES: 80,
} as const;
const Flag = {
  PROFILES: 1 << 0,
  USAGE: 1 << 1,
  DEVID: 1 << 2,
  DRANGE: 1 << 3,
  VRANGE: 1 << 4,
  LIMIT: 1 << 5,
  LIMIT_RANGE: 1 << 6,
  STRIPES: 1 << 7,
  CONVERT: 1 << 8,
  SOFT: 1 << 9,
  USAGE_RANGE: 1 << 10,
} as const;
/** Here `single` has a bit too. */
const SINGLE = 1n << 48n;
const LARGEST_U32 = 0xffff_ffff;

/** The two ends of a range. The upper one may be infinite. */
export type Bounds = readonly [number, number];

/** Which chunks of one type a balance takes. One must pass all the filters that are set. */
export interface ChunkFilters {
  profiles?: readonly ProfileLayout[];
  /** Percent: at least the first, and below the second. */
  usage?: Bounds;
  devid?: number;
  drange?: Bounds;
  vrange?: Bounds;
  limit?: Bounds;
  stripes?: Bounds;
  convert?: ProfileLayout;
  soft?: boolean;
}

/** A balance. A type without filters is left alone. */
export interface BalanceItem {
  data?: ChunkFilters;
  metadata?: ChunkFilters;
  system?: ChunkFilters;
  force: boolean;
}

function bitOf({ flag }: ProfileLayout): bigint {
  return flag === 0 ? SINGLE : BigInt(flag);
}

export function encodeBalanceItem(item: BalanceItem): Uint8Array {
  const bytes = new Uint8Array(BALANCE_ITEM_SIZE);
  bytes[0] = item.force ? FORCE : 0;
  KINDS.forEach(([kind, bit], index) => {
    const filters = item[kind];
    if (!filters) return;
    bytes[0] |= bit;
    writeFilters(viewOf(bytes.subarray(8 + index * FILTERS_SIZE)), filters);
  });
  return bytes;
}

export function decodeBalanceItem(bytes: Uint8Array): BalanceItem {
  if (bytes.length < BALANCE_ITEM_SIZE) throw corrupt('the balance item is cut short');
  const item: BalanceItem = { force: (bytes[0] & FORCE) !== 0 };
  KINDS.forEach(([kind, bit], index) => {
    if (bytes[0] & bit) item[kind] = readFilters(viewOf(bytes.subarray(8 + index * FILTERS_SIZE)));
  });
  return item;
}

function writeFilters(view: DataView, filters: ChunkFilters): void {
  let flags = filters.soft ? Flag.SOFT : 0;
  const put = <T>(value: T | undefined, flag: number, write: (value: T) => void): void => {
    if (value === undefined) return;
    flags |= flag;
    write(value);
  };
  const narrow = (at: number) => (bounds: Bounds) =>
    bounds.forEach((end, i) => view.setUint32(at + 4 * i, Math.min(end, LARGEST_U32), true));
  const wide = (at: number) => (bounds: Bounds) =>
    bounds.forEach((end, i) => set64(view, at + 8 * i, end === Infinity ? -1 : end));
  put(filters.profiles, Flag.PROFILES, (list) =>
    view.setBigUint64(
      Field.PROFILES,
      list.reduce((bits, profile) => bits | bitOf(profile), 0n),
      true,
    ),
  );
  put(filters.usage, Flag.USAGE_RANGE, narrow(Field.USAGE));
  put(filters.devid, Flag.DEVID, (id) => set64(view, Field.DEVID, id));
  put(filters.drange, Flag.DRANGE, wide(Field.DRANGE));
  put(filters.vrange, Flag.VRANGE, wide(Field.VRANGE));
  put(filters.limit, Flag.LIMIT_RANGE, narrow(Field.LIMIT));
  put(filters.stripes, Flag.STRIPES, narrow(Field.STRIPES));
  put(filters.convert, Flag.CONVERT, (profile) => view.setBigUint64(Field.TARGET, bitOf(profile), true));
  set64(view, Field.FLAGS, flags);
}

function readFilters(view: DataView): ChunkFilters {
  const flags = view.getUint32(Field.FLAGS, true);
  const get = <T>(flag: number, read: () => T): T | undefined => (flags & flag ? read() : undefined);
  const number = (at: number): number => (getI64(view, at) < 0 ? Infinity : getI64(view, at));
  const narrow = (at: number) => (): Bounds => [view.getUint32(at, true), view.getUint32(at + 4, true)];
  const wide = (at: number) => (): Bounds => [number(at), number(at + 8)];
  const upTo = (at: number) => (): Bounds => [0, number(at)];
  const profiles = (at: number) => () => PROFILES.filter((profile) => view.getBigUint64(at, true) & bitOf(profile));
  return {
    profiles: get(Flag.PROFILES, profiles(Field.PROFILES)),
    usage: get(Flag.USAGE, upTo(Field.USAGE)) ?? get(Flag.USAGE_RANGE, narrow(Field.USAGE)),
    devid: get(Flag.DEVID, () => number(Field.DEVID)),
    drange: get(Flag.DRANGE, wide(Field.DRANGE)),
    vrange: get(Flag.VRANGE, wide(Field.VRANGE)),
    limit: get(Flag.LIMIT, upTo(Field.LIMIT)) ?? get(Flag.LIMIT_RANGE, narrow(Field.LIMIT)),
    stripes: get(Flag.STRIPES, narrow(Field.STRIPES)),
    convert: get(Flag.CONVERT, profiles(Field.TARGET))?.[0],
    soft: (flags & Flag.SOFT) !== 0,
  };
}
