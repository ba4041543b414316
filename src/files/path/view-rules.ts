import { EntryType } from '../../format/dir-item.js';
import type { Task } from '../../task/task.js';
import { requireTop } from '../access/confinement.js';
import { requireRightsAt, Right } from '../access/permissions.js';
import type { Entry } from '../directory/entries.js';
import type { InodeState } from '../inode/inode.js';
import type { Scope } from '../memory/caller.js';
import type { WalkRules } from './walk.js';

/** Starts paths at the directory of a view, and lets them lead only through what its caller may search. */
export class ViewRules implements WalkRules {
  constructor(
    private readonly state: InodeState,
    private readonly scope: Scope,
  ) {}

  *top(): Task<Entry> {
    const { subvolume, id } = yield* requireTop(this.state, this.scope);
    return { subvolume, id, type: EntryType.DIRECTORY, parent: undefined, name: '' };
  }

  search(directory: Entry): Task<void> {
    return requireRightsAt(this.scope.caller, directory, Right.EXECUTE);
  }
}
