import { ItemType } from './constants.js';
import { Key } from './key.js';

/** The item of the device tree in which Linux records a replacement. */
export const DEVICE_REPLACE_KEY = Key.of(0, ItemType.DEV_REPLACE, 0);

const STATE_AT = 32;
const [STARTED, SUSPENDED] = [1, 4];

/** Whether that item tells of a replacement that is not over. */
export function isUnfinishedReplacement(item: Uint8Array): boolean {
  return item[STATE_AT] === STARTED || item[STATE_AT] === SUSPENDED;
}
