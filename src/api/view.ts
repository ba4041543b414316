import { narrowScope, type ViewOptions } from '../files/access/narrow.js';
import type { Scope } from '../files/memory/caller.js';
import { resolveInode } from '../files/path/resolve.js';
import type { FileState } from '../files/state.js';
import { ViewAccess } from '../files/view-access.js';
import type { Task } from '../task/task.js';
import { badOption, booleanOption, LARGEST_ID, numberOption, requireKnownOptions } from './arguments/options.js';
import type { Path } from './arguments/values.js';
import { type Context, inspectAt, wholeAccessOf } from './context.js';

function checkOptions(options: ViewOptions): ViewOptions {
  requireKnownOptions(options, ['readOnly', 'uid', 'gid', 'groups', 'umask']);
  const { readOnly, uid, gid, groups, umask } = options;
  if (groups !== undefined && !Array.isArray(groups)) throw badOption('groups', 'an array of numbers', groups);
  return {
    readOnly: readOnly === undefined ? undefined : booleanOption('readOnly', readOnly),
    uid: uid === undefined ? undefined : numberOption('uid', uid, LARGEST_ID),
    gid: gid === undefined ? undefined : numberOption('gid', gid, LARGEST_ID),
    groups: groups && Array.from(groups, (group) => numberOption('each of groups', group, LARGEST_ID)),
    umask: umask === undefined ? undefined : numberOption('umask', umask, 0o777),
  };
}

function* scopeAt(state: FileState, path: string, options: ViewOptions): Task<Scope> {
  return narrowScope(state, yield* resolveInode(state, path), options);
}

/** What a view of the directory at a path works on. */
export function* openView(context: Context, given: Path, givenOptions: ViewOptions = {}): Task<Context> {
  const options = checkOptions(givenOptions);
  const scope = yield* inspectAt(context, 'chroot', given, (state, path) => scopeAt(state, path, options));
  const view = new ViewAccess(wholeAccessOf(context), scope);
  return { mount: context.mount, access: view, opened: context.opened, view };
}
