import { hasCode } from '../base/errors.js';
import type { Handle } from './handle.js';
import type { Access, CommitParticipant, Wait } from './transactions.js';

/**
 * For a call that only reads, but brings the trees up to date first. If the mount has turned read-only by its turn, nothing
 * is out of date: `work` is then not run, and the result is nothing.
 */
export async function writeIfWritable<T extends CommitParticipant<T>, R>(
  access: Access<T>,
  work: (handle: Handle<T>) => Promise<R>,
  wait?: Wait,
): Promise<R | undefined> {
  let began = false;
  try {
    return await access.write((handle) => {
      began = true;
      return work(handle);
    }, wait);
  } catch (error) {
    if (began || !hasCode(error, 'EROFS')) throw error;
    return undefined;
  }
}
