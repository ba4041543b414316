// A view within a volume or another view. It can only give up rights.
import { BtrfsError } from '../../base/errors.js';
import { Mode } from '../../format/inode-item.js';
import type { Inode, InodeState } from '../inode/inode.js';
import type { Caller, Scope } from '../memory/caller.js';
import { viewTopOf } from './confinement.js';

/** How a view differs from what it is made of. @public */
export interface ViewOptions {
  /** Every change is `EROFS`. */
  readOnly?: boolean;
  /** The owner of new files. Unless it is 0, permissions and ACLs are enforced as for this user on Linux. */
  uid?: number;
  /** The group of new files, which the user is in. With a new `uid`, it is the same number by default. */
  gid?: number;
  /** The other groups that the user is in. */
  groups?: readonly number[];
  /** The permissions that new files never get, unless their directory has a default ACL. */
  umask?: number;
}

let scopesMade = 0;

function widening(what: string): BtrfsError {
  return new BtrfsError('EPERM', `a view within a view can only give up rights, and so cannot ${what}`);
}

function narrowCaller(outer: Caller, options: ViewOptions): Caller {
  const { uid = outer.uid, umask = outer.umask, readOnly = outer.readOnly } = options;
  const isSameUser = uid === outer.uid;
  const gid = options.gid ?? (isSameUser ? outer.gid : uid);
  const groups = new Set(options.groups ?? (isSameUser ? outer.groups : []));
  if (gid !== undefined) groups.add(gid);
  if (outer.readOnly && !readOnly) throw widening('be writable');
  if (outer.isUser && !isSameUser) throw widening('have another uid');
  if (outer.isUser && [...groups].some((group) => !outer.groups.has(group))) throw widening('join a group');
  const wider = outer.isUser && groups.size < outer.groups.size ? outer : outer.wider;
  return { uid, gid, umask, groups, isUser: uid !== undefined && uid !== 0, readOnly, wider };
}

/** The scope of a view of `directory`, which was found in `state`. */
export function narrowScope({ scope, caller }: InodeState, directory: Inode, options: ViewOptions): Scope {
  if (directory.type !== Mode.DIRECTORY) throw new BtrfsError('ENOTDIR');
  if (directory.isPlaceholder) {
    throw new BtrfsError('EPERM', 'the directory only stands for a subvolume outside the snapshot');
  }
  return {
    top: viewTopOf(directory),
    caller: narrowCaller(caller, options),
    outer: scope,
    cacheKey: `${scopesMade++}:`,
  };
}
