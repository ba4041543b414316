import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { parseSize, type Size } from '../../base/size.js';
import { resolveSubvolume } from '../../files/path/resolve.js';
import type { FileState, Writer } from '../../files/state.js';
import { quotasAreOff } from '../../files/subvolume/quota-groups.js';
import { ObjectId } from '../../format/constants.js';
import type { GroupId, Usage } from '../../format/quota.js';
import { type RareJobs, rareJobs } from '../../jobs/on-demand.js';
import type { Mount } from '../../mount/mount.js';
import { ViewJob } from '../../procedures/view-job.js';
import type { Group, Groups } from '../../space/quota/groups.js';
import type { Task } from '../../task/task.js';
import { requireJob, requireKnownOptions } from '../arguments/options.js';
import { toGroupId } from '../arguments/quota-groups.js';
import { toPath } from '../arguments/values.js';
import { call, withJobs } from '../context.js';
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
  return tree && (yield* (yield* rareJobs).Groups.load(tree, superblock.generation));
}

type GroupChange = (writer: Writer, jobs: RareJobs) => Task<void>;

function* inTurn({ quotaLock }: Mount, work: (jobs: RareJobs) => Task<void>, job: Job | undefined): Task<void> {
  yield* quotaLock.lock(job?.signal);
  try {
    yield* call('quotactl', undefined, () => withJobs(work));
  } finally {
    quotaLock.unlock();
  }
}

/** Tells whether the numbers are still consistent. */
function* commitChange(writer: Writer, jobs: RareJobs, work: GroupChange): Task<boolean> {
  yield* work(writer, jobs);
  yield* writer.commit();
  return writer.running.quotas?.groups.consistent ?? true;
}

function* changeAndRescan(
  { transactions }: Mount,
  jobs: RareJobs,
  work: GroupChange,
  job: Job | undefined,
): Task<void> {
  const consistent = yield* transactions.write((writer) => commitChange(writer, jobs, work), job);
  if (job && !consistent) yield* jobs.rescanQuotas(transactions, job);
}

/** With a `job`, it ends with a rescan if the numbers need one. */
function change(mount: Mount, work: GroupChange, job?: Job): Task<void> {
  return inTurn(mount, (jobs) => changeAndRescan(mount, jobs, work, job), job);
}

function* withId(writer: Writer, group: string, work: (id: GroupId) => Task<void>): Task<void> {
  yield* work(yield* findId(writer, group));
}

function* enable(mount: Mount, job?: Job): Task<void> {
  yield* change(mount, (writer, jobs) => jobs.enableQuotas(writer), toJob(job));
}

function disable(mount: Mount): Task<void> {
  return change(mount, (writer, jobs) => jobs.disableQuotas(writer));
}

function* rescan(mount: Mount, job: Job = {}): Task<void> {
  yield* inTurn(mount, (jobs) => jobs.rescanQuotas(mount.transactions, job), toJob(job));
}

function create(mount: Mount, group: string): Task<void> {
  return change(mount, (writer, jobs) => withId(writer, group, (id) => jobs.createGroup(writer, id)), {});
}

function destroy(mount: Mount, group: string): Task<void> {
  return change(mount, (writer, jobs) => withId(writer, group, (id) => jobs.destroyGroup(writer, id)));
}

function* relate(writer: Writer, jobs: RareJobs, member: string, group: string, isMember: boolean): Task<void> {
  yield* jobs.assignGroup(writer, yield* findId(writer, member), yield* findId(writer, group), isMember);
}

function* assign(mount: Mount, member: string, group: string, job?: Job): Task<void> {
  yield* change(mount, (writer, jobs) => relate(writer, jobs, member, group, true), toJob(job));
}

function* unassign(mount: Mount, member: string, group: string, job?: Job): Task<void> {
  yield* change(mount, (writer, jobs) => relate(writer, jobs, member, group, false), toJob(job));
}

function limit(mount: Mount, group: string, limits: Parameters<Quotas['limit']>[1]): Task<void> {
  return change(mount, (writer, jobs) => withId(writer, group, (id) => jobs.limitGroup(writer, id, toLimits(limits))));
}

function* status({ transactions }: Mount): Task<{ enabled: boolean; consistent: boolean }> {
  const groups = yield* ViewJob.run(transactions, {}, loadGroups);
  return { enabled: groups !== undefined, consistent: groups?.consistent ?? false };
}

function* list({ transactions }: Mount): Task<QuotaGroup[]> {
  const groups = yield* ViewJob.run(transactions, {}, loadGroups);
  if (!groups) throw quotasAreOff();
  return inOrder(groups.all).map(describeGroup);
}

const QUOTA_CALLS = { enable, disable, rescan, create, destroy, assign, unassign, limit, status, list };

/** The calls on a mount's quota groups, with promises. */
export function quotasOf(mount: Mount): Quotas {
  return promiseCalls(mount.scheduler, mount, QUOTA_CALLS);
}
