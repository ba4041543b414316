// Turning quotas on and off, and changing their groups. The caller commits.

import { BtrfsError } from '../../base/errors.js';
import { listOrphans } from '../../files/directory/orphans.js';
import type { FileChange, Writer } from '../../files/state.js';
import { listSubvolumeIds } from '../../files/subvolume/list.js';
import { requireAccounts, requireGroup } from '../../files/subvolume/quota-groups.js';
import { isSubvolumeId, ObjectId } from '../../format/constants.js';
import { FIRST_KEY, LAST_KEY } from '../../format/key.js';
import { formatGroupId, type GroupId, type Usage } from '../../format/quota.js';
import { type Group, Groups } from '../../space/quota/groups.js';
import type { Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import { Editor } from '../../tree/editor.js';

/** A group's two items, or the two of a membership. */
const GROUP_ITEMS = 2;

/** Makes the quota tree, with a group for each subvolume. The numbers need a rescan. */
export function* enableQuotas(writer: Writer): Task<void> {
  if (writer.running.quotas) return;
  const roots = [ObjectId.FS_TREE, ...(yield* listSubvolumeIds(writer.forest))];
  // Those without a name hold space too: they wait to be dropped, or are being received.
  for (const id of yield* listOrphans(writer.forest.root))
    if (isSubvolumeId(id) && (yield* writer.forest.find(id))) roots.push(id);
  yield* writer.reserve(2 * GROUP_ITEMS, Purpose.GROW, 0, roots.length * 512);
  yield* writer.change((change) => createQuotaTree(change, roots));
}

function* createQuotaTree({ forest, running }: FileChange, roots: readonly number[]): Task<void> {
  const groups = new Groups(yield* forest.create(ObjectId.QUOTA_TREE));
  for (const number of roots) yield* groups.ensure({ level: 0, number });
  yield* running.startQuotas(groups);
}

export function* disableQuotas(writer: Writer): Task<void> {
  if (!writer.running.quotas) return;
  yield* writer.reserve(2 * GROUP_ITEMS, Purpose.DROP_TREE);
  yield* writer.change(deleteQuotaTree);
}

function* deleteQuotaTree(change: FileChange): Task<void> {
  const { running, forest } = change;
  const accounts = requireAccounts(change);
  const { tree } = accounts.groups;
  accounts.stop();
  running.quotas = undefined;
  yield* new Editor(tree).deleteRange(FIRST_KEY, LAST_KEY);
  tree.releaseBlock(yield* tree.top());
  yield* forest.remove(tree);
}

export function* createGroup(writer: Writer, id: GroupId): Task<void> {
  const { groups } = requireAccounts(writer);
  if (groups.find(id)) throw new BtrfsError('EEXIST', `there is a quota group ${formatGroupId(id)} already`);
  const hasSubvolume = id.level === 0 && (yield* writer.forest.find(id.number)) !== undefined;
  yield* writer.reserve(GROUP_ITEMS);
  yield* writer.change(() => groups.ensure(id));
  // A subvolume that had no group has bytes that nothing has counted.
  if (hasSubvolume) groups.consistent = false;
}

export function* destroyGroup(writer: Writer, id: GroupId): Task<void> {
  const group = requireGroup(writer, id);
  if (group.children.size > 0) throw new BtrfsError('EBUSY', `quota group ${group.name} has members: unassign them`);
  if (id.level === 0 && (yield* writer.forest.find(id.number))) {
    throw new BtrfsError('EBUSY', `quota group ${group.name} belongs to a subvolume, and goes when that does`);
  }
  yield* writer.reserve(GROUP_ITEMS * (1 + group.parents.size), Purpose.FREE);
  yield* writer.change((change) => requireAccounts(change).groups.remove(group));
}

export function* limitGroup(writer: Writer, id: GroupId, limits: Partial<Usage>): Task<void> {
  const group = requireGroup(writer, id);
  yield* writer.reserve(1, Purpose.FREE);
  yield* writer.change((change) => requireAccounts(change).groups.setLimits(group, { ...group.limits, ...limits }));
}

/** Begins or ends a membership. Unless its effect on the numbers is plain, they need a rescan. */
export function* assignGroup(writer: Writer, childId: GroupId, parentId: GroupId, member: boolean): Task<void> {
  yield* writer.commit();
  const { groups } = requireAccounts(writer);
  const [child, parent] = [requireGroup(writer, childId), requireGroup(writer, parentId)];
  if (childId.level >= parentId.level) {
    throw new BtrfsError('EINVAL', `quota group ${parent.name} must have a higher level than its member ${child.name}`);
  }
  if (child.parents.has(parent) === member) {
    const fact = `quota group ${child.name} is ${member ? 'already' : 'not'} a member of ${parent.name}`;
    throw new BtrfsError(member ? 'EEXIST' : 'ENOENT', fact);
  }
  yield* writer.reserve(GROUP_ITEMS);
  const before = child.lineage();
  yield* writer.change(() => groups.relate(child, parent, member));
  const after = child.lineage();
  const [more, fewer] = member ? [after, before] : [before, after];
  const affected = more.filter((group) => !fewer.includes(group));
  if (affected.length > 0 && !standsAlone(child)) groups.consistent = false;
  const bytes = member ? child.usage.referenced : -child.usage.referenced;
  for (const group of affected) groups.add(group, { referenced: bytes, exclusive: bytes });
}

/** Whether no other group has any of a group's bytes, except through it. */
function standsAlone({ id, usage }: Group): boolean {
  return usage.referenced === 0 || (id.level === 0 && usage.referenced === usage.exclusive);
}
