import { resolveSubvolume } from '../files/path/resolve.js';
import type { FileAccess, Writer } from '../files/state.js';
import { FIRST_KEY, type Key } from '../format/key.js';
import type { Task } from '../task/task.js';
import { Editor } from '../tree/editor.js';

/** Gives a subvolume its own copy of each leaf. The references of the leaves that its snapshots keep then name those leaves. */
export function* unshareLeaves(access: FileAccess, path: string): Task<void> {
  for (let next: Key | undefined = FIRST_KEY; next;) {
    const key: Key = next;
    next = yield* access.write((writer) => copyLeaf(writer, path, key));
  }
}

/** Gives the first key of the next leaf. */
function* copyLeaf(writer: Writer, path: string, key: Key): Task<Key | undefined> {
  const { tree } = yield* resolveSubvolume(writer.state, path);
  yield* writer.reserve(1);
  const editor = new Editor(tree);
  yield* editor.seek(key);
  yield* writer.change(() => editor.modify());
  return (yield* editor.nextLeaf()) ? editor.key : undefined;
}
