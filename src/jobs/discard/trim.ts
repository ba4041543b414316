import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import type { FileState } from '../../files/state.js';
import type { Space } from '../../space/space.js';
import { reportProgress } from '../../task/progress.js';
import { DONE, type Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { Discarder } from './discarder.js';
import { addFree, addUnallocated, type Places, takesDiscards } from './free-places.js';

/** Adds the free places of one chunk or device. */
type Step = (places: Places, space: Space) => Task<void>;

/** Discards all free space, and gives its bytes on the devices. */
export function* trim(
  transactions: Transactions<FileState>,
  discarder: Discarder,
  minLength: number,
  job: Job,
): Task<number> {
  const { volume } = transactions.store;
  throwIfAborted(job.signal);
  yield* transactions.write((writer) => writer.commit(), job);
  const members = [...volume.members.values()].filter((member) => takesDiscards(member));
  if (members.length === 0) throw new BtrfsError('ENOTSUP', 'no device of the volume can discard');
  const chunkSteps = volume.chunks.all.map(
    (chunk): Step =>
      (places, space) =>
        addFree(places, space, chunk, [chunk]),
  );
  const deviceSteps = members.map((member): Step => (places, space) => {
    const isPresent = volume.members.get(member.item.id) === member;
    if (isPresent) addUnallocated(places, space, member, { start: 0, end: Infinity });
    return DONE;
  });
  const steps = [...chunkSteps, ...deviceSteps];
  let bytes = 0;
  for (const [index, step] of steps.entries()) {
    bytes += yield* transactions.write(
      (writer) => discarder.discard(writer, (places) => step(places, writer.space), minLength),
      { patient: true, signal: job.signal },
    );
    yield* reportProgress(job, index + 1, steps.length);
  }
  return bytes;
}
