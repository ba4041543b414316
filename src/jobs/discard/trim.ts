import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import type { FileState, Writer } from '../../files/state.js';
import type { Transactions } from '../../transaction/transactions.js';
import { canDiscard, type Discarder } from './discarder.js';
import { addFree, addUnallocated, type Places } from './free-places.js';

/** Discards all free space, and gives its bytes on the devices. */
export async function trim(
  transactions: Transactions<FileState>,
  discarder: Discarder,
  minLength: number,
  job: Job,
): Promise<number> {
  const { volume } = transactions.store;
  throwIfAborted(job.signal);
  await transactions.write((writer) => writer.commit(), job);
  const members = [...volume.members.values()].filter(canDiscard);
  if (members.length === 0) throw new BtrfsError('ENOTSUP', 'no device of the volume can discard');
  const steps = [
    ...volume.chunks.all.map(
      (chunk) =>
        (places: Places, { space }: Writer) =>
          addFree(places, space, chunk, [chunk]),
    ),
    ...members.map((member) => async (places: Places, { space }: Writer) => {
      if (volume.members.get(member.item.id) === member)
        addUnallocated(places, space, member, { start: 0, end: Infinity });
    }),
  ];
  let bytes = 0;
  for (const [index, step] of steps.entries()) {
    bytes += await transactions.write(
      (writer) => discarder.discard(writer, (places) => step(places, writer), minLength),
      { patient: true, signal: job.signal },
    );
    job.onProgress?.({ done: index + 1, total: steps.length });
  }
  return bytes;
}
