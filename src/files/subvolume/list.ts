import { corrupt } from '../../base/errors.js';
import { decodeText } from '../../base/text.js';
import { ItemType, LAST_OFFSET, LAST_TYPE, ObjectId } from '../../format/constants.js';
import { Key } from '../../format/key.js';
import type { Task } from '../../task/task.js';
import type { Forest } from '../../transaction/forest.js';
import { scan } from '../../tree/cursor.js';
import { directoryPath, findSubvolumeLink } from '../inode/inode-refs.js';

/** The ids of the subvolumes that have a name, in order. The top-level one has none. */
export function* listSubvolumeIds(forest: Forest): Task<number[]> {
  const ids: number[] = [];
  const last = Key.of(ObjectId.LAST_FREE, LAST_TYPE, LAST_OFFSET);
  yield* scan(forest.root, Key.of(ObjectId.FIRST_FREE, 0, 0), last, (leaf, slot) => {
    if (leaf.type(slot) === ItemType.ROOT_BACKREF && ids.at(-1) !== leaf.objectId(slot)) ids.push(leaf.objectId(slot));
  });
  return ids;
}

/** The path of a subvolume from the top directory of the subvolume `top`, or nothing if it does not lie below that. */
export function* subvolumePath(forest: Forest, id: number, top: number): Task<string | undefined> {
  let path = '';
  for (const seen = new Set<number>(); id !== top;) {
    if (seen.has(id)) throw corrupt(`subvolume ${id} lies inside itself`);
    seen.add(id);
    const link = yield* findSubvolumeLink(forest, id);
    if (!link) return undefined;
    id = link.parent;
    path = `${yield* directoryPath(yield* forest.tree(id), link.directory)}/${decodeText(link.name)}${path}`;
  }
  return path || '/';
}

/** The path of a subvolume in a mount of `top`; outside that, `<FS_TREE>` and its path from the top level. */
export function* shownSubvolumePath(forest: Forest, id: number, top: number): Task<string> {
  return (
    (yield* subvolumePath(forest, id, top)) ?? `<FS_TREE>${(yield* subvolumePath(forest, id, ObjectId.FS_TREE)) ?? ''}`
  );
}
