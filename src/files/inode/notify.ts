// Tells watchers of changes. Call these only while `watchers.active`.
import { decodeText } from '../../base/text.js';
import type { Task } from '../../task/task.js';
import type { InodeId } from '../memory/open-files.js';
import type { Notice, Watch } from '../memory/watchers.js';
import { climb, namesOf } from './inode-refs.js';
import type { Inode, InodeState } from './inode.js';

/** A directory has gained or lost a name. */
export function notifyOfName(directory: Inode, name: Uint8Array): Task<void> {
  return notifyUpwards(directory.subvolume.state, directory.identity, 'rename', decodeText(name));
}

/** An inode has lost a name in a directory. */
export function* notifyOfUnlink({ subvolume: { state }, identity }: Inode, target: InodeId): Task<void> {
  for (const watch of state.services.watchers.watching(target)) {
    yield* tell(state, watch, { kind: 'rename', path: watch.name }, identity);
  }
}

/** The contents or attributes of an inode have changed. */
export function* notifyOfChange({ subvolume: { state }, identity }: Inode): Task<void> {
  for (const watch of state.services.watchers.watching(identity)) {
    yield* tell(state, watch, { kind: 'change', path: watch.name }, identity);
  }
  for (const { parent, name } of yield* namesOf(state.forest, identity)) {
    yield* notifyUpwards(state, parent, 'change', name);
  }
}

function* notifyUpwards(state: InodeState, directory: InodeId, kind: Notice['kind'], name: string): Task<void> {
  const { watchers } = state.services;
  const { anyRecursive } = watchers;
  const [ancestors, prefixes]: [InodeId[], string[]] = [[], []];
  yield* climb(state.forest, directory, (ancestor, prefix) => {
    ancestors.push(ancestor);
    prefixes.push(prefix);
    return anyRecursive;
  });
  for (const [height, ancestor] of ancestors.entries()) {
    for (const watch of watchers.watching(ancestor)) {
      if (height > 0 && !watch.options.recursive) continue;
      yield* tell(state, watch, { kind, path: prefixes[height] + name }, ancestor, ancestors.slice(0, height));
    }
  }
}

function* tell(state: InodeState, watch: Watch, notice: Notice, place: InodeId, below: InodeId[] = []): Task<void> {
  const { scope } = watch.options;
  if (!scope || (yield* state.reveals(scope, place, below))) state.services.watchers.tell(watch, notice);
}
