import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { parseSize, type Size } from '../../base/size.js';
import { resolveSubvolume } from '../../files/path/resolve.js';
import type { FileState, Writer } from '../../files/state.js';
import { quotasAreOff } from '../../files/subvolume/quota-groups.js';
import { ObjectId } from '../../format/constants.js';
import type { GroupId, Usage } from '../../format/quota.js';
import type { GroupChange, quotaCode, QuotaManager } from '../../jobs/quota/quota-manager.js';
import { ViewJob } from '../../procedures/view-job.js';
import type { Group, Groups } from '../../space/quota/groups.js';
import type { Loaded } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import { quotaAccounting } from '../../transaction/running.js';
import type { Transactions } from '../../transaction/transactions.js';
import { requireJob, requireKnownOptions } from '../arguments/options.js';
import { toGroupId } from '../arguments/quota-groups.js';
import { toPath } from '../arguments/values.js';
import { call } from '../context.js';
import { promiseCalls } from '../drivers.js';

/** What a subvolume, or a set of them, uses. Its tree blocks count too, and compressed data at its size on disk. @public */
export interface QuotaGroup {
  /** `level/number`. The group of a subvolume has level 0 and the subvolume's id. */
  id: string;
  /** The bytes of every extent that it uses any part of. */
  referenced: number;
  /** The bytes of those that nothing outside it uses. */
  exclusive: number;
  /** The limit on `referenced`, if there is one. */
  maxReferenced?: number;
  /** The limit on `exclusive`, if there is one. */
  maxExclusive?: number;
  /** The groups that it is a member of. */
  parents: string[];
  /** Its members. */
  children: string[];
}

/**
 * Quota groups. A group is named by its id, such as `'1/100'`, or by the absolute path of its subvolume. Each change is
 * durable when it resolves. While quotas are off, all but `enable`, `disable` and `status` fail with `ENOTCONN`.
 * @public
 */
export interface Quotas {
  /** Gives each subvolume a group, and counts what they use. */
  enable(options?: Job): Promise<void>;
  /** Removes every group and limit. */
  disable(): Promise<void>;
  /** The numbers are not `consistent` after a rescan that was cut short, or when Linux has given up on them. */
  status(): Promise<{ enabled: boolean; consistent: boolean }>;
  /** Counts everything anew, beside writers. */
  rescan(options?: Job): Promise<void>;
  /** Every group, by level and number. It commits first, so every change so far is counted. */
  list(): Promise<QuotaGroup[]>;
  /** Makes an empty group. */
  create(group: string): Promise<void>;
  /** Removes a group that has neither members nor a subvolume. */
  destroy(group: string): Promise<void>;
  /** Makes a group a member of one of a higher level. If it shares any extent, that takes a rescan. */
  assign(member: string, group: string, options?: Job): Promise<void>;
  /** Undoes `assign`. */
  unassign(member: string, group: string, options?: Job): Promise<void>;
  /** Sets the limits that are given; `null` lifts one. A change that would pass a limit fails with `EDQUOT`. */
  limit(group: string, limits: { referenced?: Size | null; exclusive?: Size | null }): Promise<void>;
}

function toJob(job: Job = {}): Job {
  requireJob(job);
  throwIfAborted(job.signal);
  return job;
}

function* findId({ state }: Writer, group: string): Task<GroupId> {
  if (typeof group !== 'string' || !group.startsWith('/')) return toGroupId(group);
  return { level: 0, number: (yield* resolveSubvolume(state, toPath(group))).id };
}

function toLimits(given: Parameters<Quotas['limit']>[1]): Partial<Usage> {
  const kinds = ['referenced', 'exclusive'] as const;
  requireKnownOptions(given, kinds);
  const limits: Partial<Usage> = {};
  for (const kind of kinds) {
    const size = given[kind];
    if (size !== undefined) limits[kind] = size === null ? Infinity : parseSize(size, kind);
  }
  if (Object.keys(limits).length === 0) throw new BtrfsError('EINVAL', 'give a limit: referenced, exclusive or both');
  return limits;
}

function inOrder(groups: Iterable<Group>): Group[] {
  return [...groups].sort((a, b) => a.id.level - b.id.level || a.id.number - b.id.number);
}

function describeGroup({ name, usage, limits, parents, children }: Group): QuotaGroup {
  const names = (groups: Set<Group>): string[] => inOrder(groups).map((group) => group.name);
  const group: QuotaGroup = { id: name, ...usage, parents: names(parents), children: names(children) };
  if (limits.referenced < Infinity) group.maxReferenced = limits.referenced;
  if (limits.exclusive < Infinity) group.maxExclusive = limits.exclusive;
  return group;
}

function* loadGroups({ forest, superblock }: FileState): Task<Groups | undefined> {
  const tree = yield* forest.find(ObjectId.QUOTA_TREE);
  return tree && (yield* (yield* quotaAccounting).Groups.load(tree, superblock.generation));
}

function change(quotas: QuotaManager, work: GroupChange, job?: Job): Task<void> {
  return call('quotactl', undefined, () => quotas.change(work, job));
}

function* withId(writer: Writer, group: string, work: (id: GroupId) => Task<void>): Task<void> {
  yield* work(yield* findId(writer, group));
}

function* enable(quotas: QuotaManager, job?: Job): Task<void> {
  yield* change(quotas, (writer, code) => code.enableQuotas(writer), toJob(job));
}

function disable(quotas: QuotaManager): Task<void> {
  return change(quotas, (writer, code) => code.disableQuotas(writer));
}

function* rescan(quotas: QuotaManager, job: Job = {}): Task<void> {
  toJob(job);
  yield* call('quotactl', undefined, () => quotas.rescan(job));
}

function create(quotas: QuotaManager, group: string): Task<void> {
  return change(quotas, (writer, code) => withId(writer, group, (id) => code.createGroup(writer, id)), {});
}

function destroy(quotas: QuotaManager, group: string): Task<void> {
  return change(quotas, (writer, code) => withId(writer, group, (id) => code.destroyGroup(writer, id)));
}

function* relate(
  writer: Writer,
  code: Loaded<typeof quotaCode>,
  member: string,
  group: string,
  isMember: boolean,
): Task<void> {
  yield* code.assignGroup(writer, yield* findId(writer, member), yield* findId(writer, group), isMember);
}

function* assign(quotas: QuotaManager, member: string, group: string, job?: Job): Task<void> {
  yield* change(quotas, (writer, code) => relate(writer, code, member, group, true), toJob(job));
}

function* unassign(quotas: QuotaManager, member: string, group: string, job?: Job): Task<void> {
  yield* change(quotas, (writer, code) => relate(writer, code, member, group, false), toJob(job));
}

function limit(quotas: QuotaManager, group: string, limits: Parameters<Quotas['limit']>[1]): Task<void> {
  return change(quotas, (writer, code) => withId(writer, group, (id) => code.limitGroup(writer, id, toLimits(limits))));
}

function* status(transactions: Transactions<FileState>): Task<{ enabled: boolean; consistent: boolean }> {
  const groups = yield* ViewJob.run(transactions, {}, loadGroups);
  return { enabled: groups !== undefined, consistent: groups?.consistent ?? false };
}

function* list(transactions: Transactions<FileState>): Task<QuotaGroup[]> {
  const groups = yield* ViewJob.run(transactions, {}, loadGroups);
  if (!groups) throw quotasAreOff();
  return inOrder(groups.all).map(describeGroup);
}

const QUOTA_CALLS = { enable, disable, rescan, create, destroy, assign, unassign, limit };

/** The calls on a mount's quota groups, with promises. */
export function quotasOf(transactions: Transactions<FileState>, quotas: QuotaManager): Quotas {
  const { scheduler } = transactions;
  return {
    ...promiseCalls(scheduler, quotas, QUOTA_CALLS),
    ...promiseCalls(scheduler, transactions, { status, list }),
  };
}
