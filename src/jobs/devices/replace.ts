import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import { ignore } from '../../base/promises.js';
import { RangeSet } from '../../base/range-set.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { FileState, Writer } from '../../files/state.js';
import type { Transactions } from '../../transaction/transactions.js';
import { Member } from '../../volume/member.js';
import { wipeSuperblocks, writeSuperblocks } from '../../volume/superblock-io.js';
import type { Scrubber } from '../scrub/scrubber.js';
import { Sweep, type SweepOptions } from '../../procedures/sweep/sweep.js';
import type { Findings } from '../../procedures/sweep/window.js';
import { prepareDevice } from '../../procedures/new-device.js';

/**
 * Puts `device` in the place of a member, under its id and UUID, and gives the addresses that nothing could supply.
 *
 * The new device gets every write from the start, and a verified copy of all that is older. It has no superblock
 * until it is complete, so a failure or a power cut before that leaves the volume as it was.
 */
export async function replaceDevice(
  transactions: Transactions<FileState>,
  scrubber: Scrubber,
  id: number,
  device: BlockDevice,
  options: SweepOptions & { readonly force: boolean },
): Promise<RangeSet> {
  const { volume } = transactions.store;
  const member = volume.requireDevice(id);
  if (member.seed) throw new BtrfsError('EINVAL', `${member.name} is a seed: add a device, and remove this one`);
  throwIfAborted(options.signal);
  const damaged = new RangeSet();
  try {
    const target = await transactions.write(async (writer) => {
      const prepared = await writer.unlocked(
        prepareDevice(volume, device, member.item, member.item.totalBytes, options.force),
      );
      member.replacement = prepared;
      await writer.commit();
      return prepared;
    }, options);
    const write = async (request: () => Promise<unknown>): Promise<void> => {
      if (await scrubber.ifWritable(() => request().then(() => true))) return;
      transactions.requireMounted();
      throw new BtrfsError('EROFS', 'the volume has become read-only', { cause: transactions.failure });
    };
    const findings: Findings = {
      bad: async (mend) => (mend.member === member ? undefined : write(() => volume.repairs.apply(mend))),
      mismatch: ({ member, bytes, offset }) => write(() => member.write(bytes, offset).catch(ignore)),
      lost: (_, address, length) => damaged.add(address, address + length),
      checked: ignore,
      skipped: (_member, _length, error) => {
        throw error;
      },
      copy: (bytes, offset) => write(() => target.write(bytes, offset)),
    };
    await new Sweep(transactions, new Map([[member, 0]]), findings, options).run();
    await transactions.write((writer) => switchOver(writer, member, target), { patient: true, signal: options.signal });
    return damaged;
  } finally {
    member.replacement = undefined;
  }
}

async function switchOver(writer: Writer, member: Member, target: Member): Promise<void> {
  const { volume } = writer.running.store;
  await writer.commit(true);
  await target.flush();
  if (target.lostWrites) throw new BtrfsError('EIO', `a write to the replacement of ${member.name} failed`);
  const size = member.item.totalBytes;
  try {
    await writeSuperblocks(target, volume.superblock);
    await target.flush();
  } catch (error) {
    await wipeSuperblocks(target, size).catch(ignore);
    throw error;
  }
  // Both devices are now complete, and the old one stays so until its superblocks are gone.
  const old = new Member(member.device, member.item);
  member.takeOver(target);
  member.generation = volume.superblock.generation;
  await wipeSuperblocks(old, size).catch(ignore);
  await writer.commit();
}
