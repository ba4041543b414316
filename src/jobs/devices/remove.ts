import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import type { FileChange, FileState, Writer } from '../../files/state.js';
import { deviceItemKey } from '../../format/device-item.js';
import { deviceStatsKey } from '../../format/device-stats.js';
import { retireDevice } from '../../procedures/new-device.js';
import { findLackOfSpace } from '../../procedures/relocation/fit.js';
import type { Relocator } from '../../procedures/relocation/relocator.js';
import { requireNoPausedBalance } from '../../procedures/stored-balance.js';
import type { Space } from '../../space/space.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { Editor } from '../../tree/editor.js';
import type { Member } from '../../volume/member.js';
import { DeviceEvacuation } from './device-evacuation.js';

/** Moves everything off a device, which may be missing or a seed, takes it out of the volume, and commits. */
export function* removeDevice(
  transactions: Transactions<FileState>,
  relocator: Relocator,
  id: number,
  job: Job,
): Task<void> {
  const member = transactions.store.volume.requireDevice(id);
  throwIfAborted(job.signal);
  yield* transactions.write((writer) => requireRemovable(writer, member), job);
  try {
    yield* new DeviceEvacuation(transactions, relocator, member, job).clearFrom(0);
    yield* transactions.write((writer) => removeEmptyDevice(writer, member), { patient: true, signal: job.signal });
  } finally {
    member.placementLimit = Infinity;
  }
}

function* requireRemovable(writer: Writer, member: Member): Task<void> {
  yield* requireNoPausedBalance(writer.forest);
  yield* writer.commit();
  requireOthersSuffice(writer.space, member);
}

function requireOthersSuffice(space: Space, member: Member): void {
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
  const refusal = findLackOfSpace(space, { sizeOf: (other) => (other === member ? 0 : other.item.totalBytes) });
  if (refusal) throw refusal;
}

function* removeEmptyDevice(writer: Writer, member: Member): Task<void> {
  const { volume } = writer.running.store;
  const { id, totalBytes } = member.item;
  // The commit to fall back on must have no chunk on the device, which takes no part in the next.
  yield* writer.commit();
  volume.members.delete(id);
  try {
    yield* writer.upkeep((change) => recordRemoval(change, member));
    yield* writer.commit();
  } catch (error) {
    volume.members.set(id, member);
    throw error;
  }
  if (member.device && !member.seed) yield* retireDevice(member, totalBytes, writer.state.services);
}

function* recordRemoval({ running, space }: FileChange, { item }: Member): Task<void> {
  const { totalBytes, deviceCount } = running.store.volume.superblock;
  running.changeSuperblock({ totalBytes: totalBytes - item.totalBytes, deviceCount: deviceCount - 1 });
  yield* new Editor(space.trees.chunk).delete(deviceItemKey(item.id));
  yield* new Editor(space.trees.device).deleteRange(deviceStatsKey(item.id), deviceStatsKey(item.id));
}
