// The items of the quota tree.

import { getI64, joinHalves, set64, TWO_32, viewOf } from '../base/bytes.js';
import { ItemType } from './constants.js';
import { Key } from './key.js';

/** A group's id has 16 bits of level and 48 of number. At level 0 the number is that of a subvolume. */
export interface GroupId {
  readonly level: number;
  readonly number: number;
}

export const MAX_GROUP_LEVEL = 2 ** 16 - 1;
export const MAX_GROUP_NUMBER = 2 ** 48 - 1;
export const QUOTA_STATUS_KEY: Key = Key.of(0, ItemType.QGROUP_STATUS, 0);

const STATUS_SIZE = 32;
const STATUS_VERSION = 1;
const StatusFlag = { ON: 1, RESCAN: 2, INCONSISTENT: 4 } as const;
const GROUP_ITEM_SIZE = 40;
const LimitFlag = { REFERENCED: 1, EXCLUSIVE: 2 } as const;

/** The bytes that a group reaches, and those among them that nothing outside it does. */
export interface Usage {
  referenced: number;
  exclusive: number;
}

export function formatGroupId({ level, number }: GroupId): string {
  return `${level}/${number}`;
}

export function groupIdOf(high: number, low: number): GroupId {
  return { level: high >>> 16, number: joinHalves(high & 0xffff, low) };
}

function halvesOf({ level, number }: GroupId): [high: number, low: number] {
  return [(level << 16) | Math.floor(number / TWO_32), number | 0];
}

/** The key of a group's QGROUP_INFO or QGROUP_LIMIT. */
export function groupKey(type: number, id: GroupId): Key {
  return new Key(0, 0, type, ...halvesOf(id));
}

/** Membership is recorded twice, once under each of the two groups. */
export function relationKey(from: GroupId, to: GroupId): Key {
  return new Key(...halvesOf(from), ItemType.QGROUP_RELATION, ...halvesOf(to));
}

function encodeFields(size: number, fields: readonly number[]): Uint8Array {
  const bytes = new Uint8Array(size);
  fields.forEach((field, index) => set64(viewOf(bytes), 8 * index, field));
  return bytes;
}

export function encodeQuotaStatus(generation: number, consistent: boolean): Uint8Array {
  return encodeFields(STATUS_SIZE, [
    STATUS_VERSION,
    generation,
    StatusFlag.ON | (consistent ? 0 : StatusFlag.INCONSISTENT),
  ]);
}

/** Whether the numbers hold for a commit. A writer that knew nothing of quotas leaves an older generation behind. */
export function statusIsConsistent(bytes: Uint8Array, generation: number): boolean {
  if (bytes.length < STATUS_SIZE) return false;
  const view = viewOf(bytes);
  const doubtful = bytes[16] & (StatusFlag.RESCAN | StatusFlag.INCONSISTENT);
  return getI64(view, 0) === STATUS_VERSION && getI64(view, 8) === generation && !doubtful;
}

/** Whether Linux has begun a rescan, which its next mount for writing would go on with. */
export function statusIsRescanning(bytes: Uint8Array): boolean {
  return bytes.length >= STATUS_SIZE && (bytes[16] & StatusFlag.RESCAN) !== 0;
}

/** Each count is stored twice. The second was meant for compressed bytes, and has always equalled the first. */
export function encodeUsage(generation: number, { referenced, exclusive }: Usage): Uint8Array {
  return encodeFields(GROUP_ITEM_SIZE, [generation, referenced, referenced, exclusive, exclusive]);
}

export function decodeUsage(bytes: Uint8Array): Usage {
  return { referenced: getI64(viewOf(bytes), 8), exclusive: getI64(viewOf(bytes), 24) };
}

/** `Infinity` stands for no limit. */
export function encodeLimits({ referenced, exclusive }: Usage): Uint8Array {
  const flags = (referenced < Infinity ? LimitFlag.REFERENCED : 0) | (exclusive < Infinity ? LimitFlag.EXCLUSIVE : 0);
  return encodeFields(GROUP_ITEM_SIZE, [flags, ...[referenced, exclusive].map((most) => (most < Infinity ? most : 0))]);
}

export function decodeLimits(bytes: Uint8Array): Usage {
  const limit = (flag: number, at: number): number => {
    const most = getI64(viewOf(bytes), at);
    return bytes[0] & flag && most >= 0 && Number.isSafeInteger(most) ? most : Infinity;
  };
  return { referenced: limit(LimitFlag.REFERENCED, 8), exclusive: limit(LimitFlag.EXCLUSIVE, 16) };
}
