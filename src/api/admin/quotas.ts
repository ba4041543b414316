import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { parseSize, type Size } from '../../base/size.js';
import type { FileState, Writer } from '../../files/state.js';
import { resolveSubvolume } from '../../files/subvolume/create.js';
import { quotasAreOff } from '../../files/subvolume/quota-groups.js';
import { ObjectId } from '../../format/constants.js';
import { type GroupId, MAX_GROUP_LEVEL, MAX_GROUP_NUMBER, type Usage } from '../../format/quota.js';
import type { Mount } from '../../mount/mount.js';
import { type RareJobs, rareJobs } from '../../jobs/on-demand.js';
import { ViewJob } from '../../procedures/view-job.js';
import type { Group, Groups } from '../../space/quota/groups.js';
import { toPath } from '../arguments/values.js';
import { call } from '../context.js';
import { badOption, requireJob, requireKnownOptions } from '../arguments/options.js';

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

function toGroupId(text: unknown): GroupId {
  const [level, number] = (typeof text === 'string' ? /^(\d+)\/(\d+)$/.exec(text) : null)?.slice(1).map(Number) ?? [];
  if (level <= MAX_GROUP_LEVEL && number <= MAX_GROUP_NUMBER && level + number > 0) return { level, number };
  throw badOption('a quota group', "an id such as '0/256' or '1/100'", text);
}

export function toGroupIds(list: readonly string[] = []): GroupId[] {
  if (!Array.isArray(list)) throw badOption('quotaGroups', 'a list of ids', list);
  return list.map(toGroupId);
}

function toJob(job: Job = {}): Job {
  requireJob(job);
  throwIfAborted(job.signal);
  return job;
}

async function findId({ state }: Writer, group: string): Promise<GroupId> {
  if (typeof group !== 'string' || !group.startsWith('/')) return toGroupId(group);
  return { level: 0, number: (await resolveSubvolume(state, toPath(group))).id };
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

async function loadGroups({ forest, superblock }: FileState): Promise<Groups | undefined> {
  const tree = await forest.find(ObjectId.QUOTA_TREE);
  return tree && (await rareJobs()).Groups.load(tree, superblock.generation);
}

export function quotasOf({ transactions, quotaLock }: Mount): Quotas {
  const inTurn = (work: (jobs: RareJobs) => Promise<void>, job?: Job): Promise<void> =>
    call('quotactl', undefined, async () => {
      await quotaLock.lock(job?.signal);
      try {
        await work(await rareJobs());
      } finally {
        quotaLock.unlock();
      }
    });
  /** With a `job`, it ends with a rescan if the numbers need one. */
  const change = (work: (writer: Writer, jobs: RareJobs) => Promise<void>, job?: Job): Promise<void> =>
    inTurn(async (jobs) => {
      const consistent = await transactions.write(async (writer) => {
        await work(writer, jobs);
        writer.markWhole();
        await writer.commit();
        return writer.running.quotas?.groups.consistent ?? true;
      }, job);
      if (job && !consistent) await jobs.rescanQuotas(transactions, job);
    }, job);
  const relate = (isMember: boolean) => async (member: string, group: string, job?: Job) =>
    change(
      async (writer, jobs) =>
        jobs.assignGroup(writer, await findId(writer, member), await findId(writer, group), isMember),
      toJob(job),
    );
  const committedGroups = (): Promise<Groups | undefined> => ViewJob.run(transactions, {}, loadGroups);

  return {
    enable: async (job) => change((writer, jobs) => jobs.enableQuotas(writer), toJob(job)),
    disable: () => change((writer, jobs) => jobs.disableQuotas(writer)),
    rescan: async (job = {}) => inTurn((jobs) => jobs.rescanQuotas(transactions, job), toJob(job)),
    create: (group) => change(async (writer, jobs) => jobs.createGroup(writer, await findId(writer, group)), {}),
    destroy: (group) => change(async (writer, jobs) => jobs.destroyGroup(writer, await findId(writer, group))),
    assign: relate(true),
    unassign: relate(false),
    limit: (group, limits) =>
      change(async (writer, jobs) => jobs.limitGroup(writer, await findId(writer, group), toLimits(limits))),
    async status() {
      const groups = await committedGroups();
      return { enabled: groups !== undefined, consistent: groups?.consistent ?? false };
    },
    async list() {
      const groups = await committedGroups();
      if (!groups) throw quotasAreOff();
      return inOrder(groups.all).map(describeGroup);
    },
  };
}
