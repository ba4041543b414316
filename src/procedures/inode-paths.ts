import { BtrfsError } from '../base/errors.js';
import { decodeText } from '../base/text.js';
import { directoryPath, listInodeRefs } from '../files/inode/inode-refs.js';
import { inodeKey } from '../files/inode/inode.js';
import { isSubvolumeId } from '../format/constants.js';
import type { Task } from '../task/task.js';
import type { Forest } from '../transaction/forest.js';
import { Cursor } from '../tree/cursor.js';

/** Every path of an inode from the top of its subvolume. A file that is open but deleted has none. */
export function* inodePaths(forest: Forest, root: number, inode: number): Task<string[]> {
  const tree = isSubvolumeId(root) ? yield* forest.find(root) : undefined;
  if (!tree || tree.item.refs === 0) throw new BtrfsError('ENOENT', `there is no subvolume with the id ${root}`);
  if (inode === tree.item.directoryId) return ['/'];
  const refs = yield* listInodeRefs(tree, inode);
  if (refs.length === 0 && !(yield* new Cursor(tree).seek(inodeKey(inode)))) {
    throw new BtrfsError('ENOENT', `subvolume ${root} has no inode ${inode}`);
  }
  const directories = new Map<number, string>();
  const paths: string[] = [];
  for (const { parent, name } of refs) {
    const directory = directories.get(parent) ?? (yield* directoryPath(tree, parent));
    directories.set(parent, directory);
    paths.push(`${directory}/${decodeText(name)}`);
  }
  return paths;
}
