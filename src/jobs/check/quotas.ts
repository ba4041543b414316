import { isDamage, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { ObjectId } from '../../format/constants.js';
import { Incompat } from '../../format/features.js';
import { BackrefSource } from '../../space/backrefs/source.js';
import { Groups } from '../../space/quota/groups.js';
import { recountUsage } from '../../space/quota/recount.js';
import { pace } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import type { Forest } from '../../transaction/forest.js';
import { Findings, type Problem } from './findings.js';

/** Compares each group's usage with a recount. That follows backrefs, so the commit must be sound in all else. */
export function* checkQuotas(forest: Forest, { signal }: Job): Task<Problem[]> {
  const { superblock } = forest;
  const findings = new Findings();
  const report = (fault: string): void => findings.report('quota', { tree: ObjectId.QUOTA_TREE }, fault);
  try {
    // Simple quotas count by other rules.
    const tree = superblock.incompat & Incompat.SIMPLE_QUOTA ? undefined : yield* forest.find(ObjectId.QUOTA_TREE);
    const groups = tree && (yield* Groups.load(tree, superblock.generation));
    if (!groups?.consistent) return [];
    const tally = yield* recountUsage(new BackrefSource(forest), groups, () => {
      throwIfAborted(signal);
      return pace();
    });
    for (const group of groups.all) {
      for (const kind of ['referenced', 'exclusive'] as const) {
        const [recorded, actual] = [group.usage[kind], tally.of(group)[kind]];
        if (recorded !== actual)
          report(`quota group ${group.name} counts ${recorded} ${kind} bytes, but has ${actual}`);
      }
    }
  } catch (error) {
    if (!isDamage(error)) throw error;
    report(`the quota groups cannot be counted: ${error.reason}`);
  }
  return findings.list();
}
