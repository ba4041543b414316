import { BtrfsError, ignore, throwIfAborted } from '../../base/errors.js';
import { RangeSet } from '../../base/range-set.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { FileState, Writer } from '../../files/state.js';
import { prepareDevice, retireDevice } from '../../procedures/new-device.js';
import { type DamagedFile, findDamagedFiles } from '../../procedures/sweep/damaged-files.js';
import { Sweep, type SweepOptions } from '../../procedures/sweep/sweep.js';
import type { Sweeps } from '../../procedures/sweep/sweeps.js';
import type { Findings } from '../../procedures/sweep/window.js';
import { untilEnded } from '../../task/concurrency.js';
import { DONE, type Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { Member } from '../../volume/member.js';
import { writeSuperblocks } from '../../volume/superblock-io.js';

/**
 * Puts `device` in the place of a member, under its id and UUID, and gives the files with bytes that nothing could supply.
 *
 * The new device gets every write from the start, and a verified copy of all that is older. It has no superblock
 * until it is complete, so a failure or a power cut before that leaves the volume as it was.
 */
export function* replaceDevice(
  transactions: Transactions<FileState>,
  sweeps: Sweeps,
  id: number,
  device: BlockDevice,
  options: SweepOptions & { readonly force: boolean },
): Task<DamagedFile[]> {
  const { volume } = transactions.store;
  const member = volume.requireDevice(id);
  if (member.seed) throw new BtrfsError('EINVAL', `${member.name} is a seed: add a device, and remove this one`);
  throwIfAborted(options.signal);
  const damaged = new RangeSet();
  try {
    const target = yield* transactions.write((writer) => attach(writer, member, device, options.force), options);
    const write = (request: () => Task<unknown>): Task<void> => writeOrFail(transactions, sweeps, request);
    const findings: Findings = {
      bad: (mend) => (mend.member === member ? DONE : write(() => volume.repairs.apply(mend))),
      mismatch: ({ member, bytes, offset }) => write(() => untilEnded(member.write(bytes, offset))),
      lost: (_, address, length) => damaged.add(address, address + length),
      checked: ignore,
      skipped: (_member, _length, error) => {
        throw error;
      },
      copy: (bytes, offset) => write(() => target.write(bytes, offset)),
    };
    yield* new Sweep(transactions, new Map([[member, 0]]), findings, options).run();
    yield* transactions.write((writer) => switchOver(writer, member, target), {
      patient: true,
      signal: options.signal,
    });
  } finally {
    member.replacement = undefined;
  }
  return yield* findDamagedFiles(transactions, damaged);
}

/** Makes `device` get every write to `member` from now on. */
function* attach(writer: Writer, member: Member, device: BlockDevice, force: boolean): Task<Member> {
  const { volume } = writer.running.store;
  const target = yield* writer.unlocked(prepareDevice(volume, device, member.item, member.item.totalBytes, force));
  member.replacement = target;
  yield* writer.commit();
  return target;
}

function* writeOrFail(transactions: Transactions<FileState>, sweeps: Sweeps, request: () => Task<unknown>): Task<void> {
  if (sweeps.writable) return void (yield* sweeps.ifWritable(request));
  transactions.requireMounted();
  throw new BtrfsError('EROFS', 'the volume has become read-only', { cause: transactions.abortCause });
}

function* switchOver(writer: Writer, member: Member, target: Member): Task<void> {
  const { volume } = writer.running.store;
  yield* writer.commit(true);
  yield* target.flush();
  if (target.lostWrites) throw new BtrfsError('EIO', `a write to the replacement of ${member.name} failed`);
  const size = member.item.totalBytes;
  try {
    yield* writeSuperblocks(target, volume.superblock);
    yield* target.flush();
  } catch (error) {
    yield* retireDevice(target, size, writer.state.services);
    throw error;
  }
  // Both devices are now complete, and the old one stays so until its superblocks are gone.
  const old = new Member(member.device, member.item);
  member.takeOver(target);
  member.generation = volume.superblock.generation;
  if (old.device) yield* retireDevice(old, size, writer.state.services);
  yield* writer.commit();
}
