import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { ignore } from '../../base/promises.js';
import type { FileState, Writer } from '../../files/state.js';
import { deviceItemKey } from '../../format/device-item.js';
import { deviceStatsKey } from '../../format/device-stats.js';
import type { Space } from '../../space/space.js';
import type { Transactions } from '../../transaction/transactions.js';
import { Editor } from '../../tree/editor.js';
import type { Member } from '../../volume/member.js';
import { wipeSuperblocks } from '../../volume/superblock-io.js';
import { requireNoPausedBalance } from '../balance/balancer.js';
import { misfit } from '../../procedures/relocation/fit.js';
import type { Relocator } from '../../procedures/relocation/relocator.js';
import { Clearing } from './clearing.js';

/** Moves everything off a device, which may be missing or a seed, takes it out of the volume, and commits. */
export async function removeDevice(
  transactions: Transactions<FileState>,
  relocator: Relocator,
  id: number,
  job: Job,
): Promise<void> {
  const member = transactions.store.volume.requireDevice(id);
  throwIfAborted(job.signal);
  await transactions.write(async (writer) => {
    await requireNoPausedBalance(writer.forest);
    await writer.commit();
    requireDispensable(writer.space, member);
  }, job);
  try {
    await new Clearing(transactions, relocator, member, job).clearFrom(0);
    await transactions.write((writer) => takeOut(writer, member), { patient: true, signal: job.signal });
  } finally {
    member.placementLimit = Infinity;
  }
}

function requireDispensable(space: Space, member: Member): void {
  const others = [...space.store.volume.members.values()].filter((other) => other !== member && !other.seed);
  if (!others.some(({ device }) => device))
    throw new BtrfsError('EINVAL', `${member.name} is the only one that the volume can write to`);
  for (const { profile } of space.groups.pools) {
    if (others.length >= profile.minDevices) continue;
    const wayOut = 'add a device first, or convert with balance';
    throw new BtrfsError(
      'EINVAL',
      `${profile.name} needs ${profile.minDevices} devices, and only ${others.length} would be left: ${wayOut}`,
    );
  }
  const refusal = misfit(space, { sizeOf: (other) => (other === member ? 0 : other.item.totalBytes) });
  if (refusal) throw refusal;
}

async function takeOut(writer: Writer, member: Member): Promise<void> {
  const { running, space } = writer;
  const { volume } = running.store;
  const { id, totalBytes } = member.item;
  // The commit to fall back on must have no chunk on the device, which takes no part in the next.
  await writer.commit();
  const { superblock } = volume;
  volume.members.delete(id);
  try {
    running.changeSuperblock({
      totalBytes: superblock.totalBytes - totalBytes,
      deviceCount: superblock.deviceCount - 1,
    });
    await new Editor(space.trees.chunk).delete(deviceItemKey(id));
    await new Editor(space.trees.device).deleteRange(deviceStatsKey(id), deviceStatsKey(id));
    await writer.commit();
  } catch (error) {
    volume.members.set(id, member);
    throw error;
  }
  // The volume no longer lists it, and failing is a common reason to be removed.
  if (member.device && !member.seed) await wipeSuperblocks(member, totalBytes).catch(ignore);
}
