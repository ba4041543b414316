// Tells watchers of changes. Call these only while `watchers.active`.
import { decodeText } from '../../base/text.js';
import type { Task } from '../../task/task.js';
import type { InodeId } from '../memory/open-files.js';
import type { Notice } from '../memory/watchers.js';
import { climb, namesOf } from './inode-refs.js';
import type { Inode, InodeState } from './inode.js';

/** A directory has gained or lost a name. */
export function notifyOfName(directory: Inode, name: Uint8Array): Task<void> {
  return notifyUpwards(directory.subvolume.state, directory.identity, 'rename', decodeText(name));
}

/** The contents or attributes of an inode have changed. */
export function* notifyOfChange({ subvolume: { state }, identity }: Inode): Task<void> {
  state.services.watchers.noteSelf(identity, 'change');
  for (const { parent, name } of yield* namesOf(state.forest, identity)) {
    yield* notifyUpwards(state, parent, 'change', name);
  }
}

function notifyUpwards(state: InodeState, directory: InodeId, kind: Notice['kind'], name: string): Task<void> {
  const { watchers } = state.services;
  const { anyRecursive } = watchers;
  return climb(state.forest, directory, (ancestor, prefix) => {
    watchers.noteWithin(ancestor, { kind, path: prefix + name }, prefix === '');
    return anyRecursive;
  });
}
