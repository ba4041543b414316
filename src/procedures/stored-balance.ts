import { BtrfsError } from '../base/errors.js';
import { BALANCE_KEY, type BalanceItem, decodeBalanceItem } from '../format/balance-item.js';
import type { Task } from '../task/task.js';
import type { Forest } from '../transaction/forest.js';
import { Cursor } from '../tree/cursor.js';

/** The balance that a volume records as unfinished. */
export function* storedBalance({ root }: Forest): Task<BalanceItem | undefined> {
  const cursor = new Cursor(root);
  return (yield* cursor.seek(BALANCE_KEY)) ? decodeBalanceItem(cursor.data) : undefined;
}

/** Refuses a job that would get in the way of a balance that is to go on. */
export function* requireNoPausedBalance(forest: Forest): Task<void> {
  if (yield* storedBalance(forest)) throw new BtrfsError('EBUSY', 'a balance is paused: resume it or cancel it first');
}

/** The error for a call that needs a balance where there is none. */
export function noBalance(): BtrfsError {
  return new BtrfsError('EINVAL', 'no balance is running or paused');
}
