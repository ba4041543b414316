// The device tree keeps each device's error counters from one mount to the next.

import { ObjectId } from '../format/constants.js';
import { decodeDeviceStats, deviceStatsKey, encodeDeviceStats, ERROR_KINDS } from '../format/device-stats.js';
import type { Task } from '../task/task.js';
import { Cursor } from '../tree/cursor.js';
import { Editor } from '../tree/editor.js';
import type { Member } from '../volume/member.js';
import type { Volume } from '../volume/volume.js';
import type { Forest } from './forest.js';

const loaded = new WeakSet<Member>();

/** Adds the stored counts to those of this mount, once. */
export function* loadDeviceErrors(forest: Forest): Task<void> {
  for (const member of forest.store.volume.members.values()) {
    if (loaded.has(member)) continue;
    const cursor = new Cursor(yield* forest.tree(ObjectId.DEV_TREE));
    const stored = (yield* cursor.seek(deviceStatsKey(member.item.id))) && decodeDeviceStats(cursor.data);
    if (stored && !loaded.has(member)) for (const kind of ERROR_KINDS) member.errors[kind] += stored[kind];
    loaded.add(member);
  }
}

/** Sets every count to 0, which the next commit saves. Load the stored ones first. */
export function resetDeviceErrors(volume: Volume): void {
  for (const member of volume.members.values()) {
    for (const kind of ERROR_KINDS) member.errors[kind] = 0;
    member.errorsChanged = true;
  }
}

/** Whether a commit has counts to save. */
export function deviceErrorsChanged(volume: Volume): boolean {
  for (const member of volume.members.values()) if (member.errorsChanged) return true;
  return false;
}

export function* saveDeviceErrors(forest: Forest): Task<void> {
  const { volume } = forest.store;
  if (!deviceErrorsChanged(volume)) return;
  yield* loadDeviceErrors(forest);
  const tree = yield* forest.tree(ObjectId.DEV_TREE);
  for (const member of volume.members.values()) {
    if (!member.errorsChanged) continue;
    member.errorsChanged = false;
    yield* new Editor(tree).put(deviceStatsKey(member.item.id), encodeDeviceStats(member.errors));
  }
}
