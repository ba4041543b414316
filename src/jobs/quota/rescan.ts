import { ObjectId } from '../../format/constants.js';
import type { Job } from '../../base/job.js';
import type { FileState } from '../../files/state.js';
import { requireAccounts } from '../../files/subvolume/quota-groups.js';
import { Groups } from '../../space/quota/groups.js';
import { recountUsage } from '../../space/quota/recount.js';
import { Purpose } from '../../transaction/space-need.js';
import type { Transactions } from '../../transaction/transactions.js';
import { ViewJob } from '../../procedures/view-job.js';

/**
 * Counts every extent anew, beside writers. It finds how far one commit's numbers were off; later commits add only
 * exact differences, so they are off by just as much. The groups must keep their members meanwhile.
 */
export async function rescanQuotas(transactions: Transactions<FileState>, job: Job): Promise<void> {
  await transactions.write(async (writer) => {
    await writer.commit();
    const { groups } = requireAccounts(writer);
    // A needless commit would erase the record of Linux's unfinished rescan before this one has taken its place.
    if (!groups.consistent) return;
    groups.consistent = false;
    await writer.commit(true);
  }, job);
  const { counted, tally } = await ViewJob.run(
    transactions,
    job,
    async ({ forest, backrefs, superblock }, progress) => {
      const counted = await Groups.load(await forest.tree(ObjectId.QUOTA_TREE), superblock.generation);
      const tally = await recountUsage(backrefs, counted, (done) => progress.report(done, superblock.bytesUsed));
      return { counted, tally };
    },
  );
  await transactions.write(async (writer) => {
    await writer.reserve(1, Purpose.FREE);
    const { groups } = requireAccounts(writer);
    for (const old of counted.all) {
      const group = groups.find(old.id);
      const { referenced, exclusive } = tally.of(old);
      if (!group) continue;
      groups.add(group, { referenced: referenced - old.usage.referenced, exclusive: exclusive - old.usage.exclusive });
    }
    groups.consistent = true;
    await writer.commit(true);
  }, job);
}
