import type { FileAccess, FileState } from '../files/state.js';
import { ItemType } from '../format/constants.js';
import { FIRST_KEY, LAST_KEY } from '../format/key.js';
import type { Mount } from '../mount/mount.js';
import { untilEnded } from '../task/concurrency.js';
import type { Task } from '../task/task.js';
import { scan } from '../tree/cursor.js';

/** Forgets all that a mount could read again. What is dirty stays. */
export function* emptyCaches({ transactions, store }: Mount): Task<void> {
  const { openTransaction } = transactions;
  const access: FileAccess = openTransaction?.finished === false ? openTransaction : transactions;
  yield* access.read(forget);
  yield* transactions.withView(forget);
  yield* store.fetcher.awaitRequested();
  store.cache.dropClean();
}

/** A root item cannot be forgotten once its tree is in use. So all are loaded, and a first run costs what later ones do. */
function* forget(state: FileState): Task<void> {
  const ids: number[] = [];
  if (!state.superblock.salvagedTops) {
    const listing = scan(state.forest.root, FIRST_KEY, LAST_KEY, (leaf, slot) => {
      if (leaf.type(slot) === ItemType.ROOT_ITEM) ids.push(leaf.objectId(slot));
    });
    // Damage is left for the work to meet, if it comes that way.
    yield* untilEnded(listing);
  }
  for (const id of ids) yield* untilEnded(state.forest.find(id));
  state.forgetLearned();
}
