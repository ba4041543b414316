import { BtrfsError } from '../../base/errors.js';
import { formatGroupId, type GroupId } from '../../format/quota.js';
import type { Accounts } from '../../space/quota/accounts.js';
import type { Group } from '../../space/quota/groups.js';
import type { Turn } from '../../transaction/access.js';
import type { InodeState } from '../inode/inode.js';

export function quotasAreOff(): BtrfsError {
  return new BtrfsError('ENOTCONN', 'quotas are not enabled: call quotas.enable() first');
}

export function requireAccounts({ running }: Turn<InodeState>): Accounts {
  if (!running.quotas) throw quotasAreOff();
  return running.quotas;
}

export function requireGroup(writer: Turn<InodeState>, id: GroupId): Group {
  const group = requireAccounts(writer).groups.find(id);
  if (!group) throw new BtrfsError('ENOENT', `there is no quota group ${formatGroupId(id)}`);
  return group;
}

/** The groups that a new subvolume is to join. */
export function requireParentGroups(writer: Turn<InodeState>, ids: readonly GroupId[]): Group[] {
  return ids.map((id) => {
    if (id.level === 0)
      throw new BtrfsError('EINVAL', `quota group ${formatGroupId(id)} has level 0, and so no members`);
    return requireGroup(writer, id);
  });
}
