import type { Job } from '../../base/job.js';
import type { FileState, Writer } from '../../files/state.js';
import { requireAccounts } from '../../files/subvolume/quota-groups.js';
import { ObjectId } from '../../format/constants.js';
import { ViewJob } from '../../procedures/view-job.js';
import { Groups } from '../../space/quota/groups.js';
import { recountUsage } from '../../space/quota/recount.js';
import type { Tally } from '../../space/quota/tally.js';
import type { Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import type { Transactions } from '../../transaction/transactions.js';

/** The groups as one commit has them, and what they truly use in it. */
interface QuotaRecount {
  readonly counted: Groups;
  readonly tally: Tally;
}

/**
 * Counts every extent anew, beside writers. It finds how far one commit's numbers were off; later commits add only
 * exact differences, so they are off by just as much. The groups must keep their members meanwhile.
 */
export function* rescanQuotas(transactions: Transactions<FileState>, job: Job): Task<void> {
  yield* transactions.write(markInconsistent, job);
  const recount = yield* ViewJob.run(transactions, job, recountCommit);
  yield* transactions.write((writer) => correct(writer, recount), job);
}

function* markInconsistent(writer: Writer): Task<void> {
  yield* writer.commit();
  const { groups } = requireAccounts(writer);
  // A needless commit would erase the record of Linux's unfinished rescan before this one has taken its place.
  if (!groups.consistent) return;
  groups.consistent = false;
  yield* writer.commit(true);
}

function* recountCommit({ forest, backrefs, superblock }: FileState, progress: ViewJob): Task<QuotaRecount> {
  const counted = yield* Groups.load(yield* forest.tree(ObjectId.QUOTA_TREE), superblock.generation);
  const tally = yield* recountUsage(backrefs, counted, (done) => progress.report(done, superblock.bytesUsed));
  return { counted, tally };
}

function* correct(writer: Writer, { counted, tally }: QuotaRecount): Task<void> {
  yield* writer.reserve(1, Purpose.FREE);
  const { groups } = requireAccounts(writer);
  for (const old of counted.all) {
    const group = groups.find(old.id);
    const { referenced, exclusive } = tally.of(old);
    if (!group) continue;
    groups.add(group, { referenced: referenced - old.usage.referenced, exclusive: exclusive - old.usage.exclusive });
  }
  groups.consistent = true;
  yield* writer.commit(true);
}
