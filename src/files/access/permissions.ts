// Whether a user may read, write or search an inode, by its mode and its ACL.
import { BtrfsError } from '../../base/errors.js';
import { AclTag, ALL_PERMISSIONS } from '../../format/acl.js';
import { InodeFlag, type InodeItem, Mode } from '../../format/inode-item.js';
import { DONE, type Task } from '../../task/task.js';
import { ACCESS_ACL_NAME, type Acl, parseAcl } from '../inode/acls.js';
import type { Inode, Subvolume } from '../inode/inode.js';
import { loadInode } from '../inode/storage.js';
import { readXattr } from '../inode/xattr-items.js';
import { actsAsOwner, type Caller } from '../memory/caller.js';

/** The three bits of each class in a mode. To execute a directory is to look a name up in it. */
export const Right = { READ: 4, WRITE: 2, EXECUTE: 1 } as const;

const GROUP_BITS = 0o070;

/** The sets of rights that an ACL gives someone who is not the owner. One of them must hold all that is wanted. */
function grantsOf(acl: Acl, { uid, groups }: Caller, item: InodeItem): number[] {
  const mask = acl.find(({ tag }) => tag === AclTag.MASK)?.permissions ?? ALL_PERMISSIONS;
  const own = acl.find(({ tag, id }) => tag === AclTag.USER && id === uid);
  const rules = own
    ? [own]
    : acl.filter(({ tag, id }) =>
        tag === AclTag.GROUP ? groups.has(id) : tag === AclTag.OWNING_GROUP && groups.has(item.gid),
      );
  return rules.length > 0 ? rules.map(({ permissions }) => permissions & mask) : [acl[acl.length - 1].permissions];
}

/** Whether mode and ACL give the caller all these rights. An ACL that is not understood lets only the owner in. */
export function* hasRights(caller: Caller, inode: Inode, wanted: number): Task<boolean> {
  if (!caller.isUser || wanted === 0) return true;
  const { item } = inode;
  const suffices = (granted: number): boolean => (wanted & ~granted) === 0;
  if (item.uid === caller.uid) return suffices(item.mode >> 6);
  // As on Linux, an ACL whose mask allows nothing is not looked at.
  const xattr = item.mode & GROUP_BITS ? yield* readXattr(inode, ACCESS_ACL_NAME) : undefined;
  const acl = parseAcl(xattr);
  if (xattr && !acl) return false;
  for (let each: Caller | undefined = caller; each; each = each.wider) {
    const grants = acl ? grantsOf(acl, each, item) : [each.groups.has(item.gid) ? item.mode >> 3 : item.mode];
    if (!grants.some(suffices)) return false;
  }
  return true;
}

/** Refuses a user who lacks these rights. What nobody may write to is refused as such first. */
export function requireRights(caller: Caller, inode: Inode, wanted: number): Task<void> {
  return caller.isUser ? judge(caller, inode, wanted) : DONE;
}

/** The same for the inode that an entry leads to, which is loaded only for a user. */
export function requireRightsAt(
  caller: Caller,
  entry: { subvolume: Subvolume; id: number },
  wanted: number,
): Task<void> {
  return caller.isUser ? judgeAt(caller, entry, wanted) : DONE;
}

function* judgeAt(caller: Caller, entry: { subvolume: Subvolume; id: number }, wanted: number): Task<void> {
  yield* judge(caller, yield* loadInode(entry), wanted);
}

function* judge(caller: Caller, inode: Inode, wanted: number): Task<void> {
  const isStored = inode.type === Mode.FILE || inode.type === Mode.DIRECTORY || inode.type === Mode.SYMLINK;
  if (wanted & Right.WRITE && isStored && !inode.isPlaceholder) inode.requireChangeable(InodeFlag.IMMUTABLE);
  if (!(yield* hasRights(caller, inode, wanted))) throw new BtrfsError('EACCES');
}

/** Refuses a user who does not own the inode. */
export function requireOwner(caller: Caller, inode: Inode): void {
  if (!actsAsOwner(caller, inode.item)) throw new BtrfsError('EPERM');
}

/** Refuses every user. `what` completes "only root can". */
export function requireRoot(caller: Caller, what: string): void {
  if (caller.isUser) throw new BtrfsError('EPERM', `only root can ${what}`);
}
