import { type GroupId, MAX_GROUP_LEVEL, MAX_GROUP_NUMBER } from '../../format/quota.js';
import { badOption } from './options.js';

/** Reads an id such as `1/100`. */
export function toGroupId(text: unknown): GroupId {
  const [level, number] = (typeof text === 'string' ? /^(\d+)\/(\d+)$/.exec(text) : null)?.slice(1).map(Number) ?? [];
  if (level <= MAX_GROUP_LEVEL && number <= MAX_GROUP_NUMBER && level + number > 0) return { level, number };
  throw badOption('a quota group', "an id such as '0/256' or '1/100'", text);
}

/** Reads the option `quotaGroups`. */
export function toGroupIds(list: readonly string[] = []): GroupId[] {
  if (!Array.isArray(list)) throw badOption('quotaGroups', 'a list of ids', list);
  return list.map(toGroupId);
}
