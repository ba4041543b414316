// What a handle on a file needs beyond the call that it is in.
import { cleanOrphan } from '../files/directory/orphans.js';
import { loadOpenInode } from '../files/inode/storage.js';
import type { InodeId } from '../files/memory/open-files.js';
import type { FileServices } from '../files/memory/services.js';
import type { FileAccess, FileState, Writer } from '../files/state.js';
import { ViewAccess } from '../files/view-access.js';
import { unmetered } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import type { Transactions } from '../transaction/transactions.js';
import { OpenTransactionError } from '../transaction/user-transaction.js';

/** Makes one file durable. Through a user transaction, it only writes data back. */
export function* syncFile(
  transactions: Transactions<FileState>,
  access: FileAccess,
  id: InodeId,
  signal?: AbortSignal,
): Task<void> {
  transactions.requireMounted();
  // A read-only view may ask for this too.
  if (access instanceof ViewAccess) access = access.whole;
  const { openTransaction, isWritable, abortCause } = transactions;
  // A user transaction began with a commit, so nothing outside it is waiting.
  if (access === transactions && (openTransaction || !(isWritable || abortCause))) return;
  try {
    yield* access.write((writer) => syncOpenFile(writer, id), { signal });
  } catch (error) {
    if (!(error instanceof OpenTransactionError)) throw error;
  }
}

function* syncOpenFile(writer: Writer, id: InodeId): Task<void> {
  yield* writer.state.log.sync(writer, yield* loadOpenInode(writer.state, id));
}

/** Gives up one handle on a file. If that lets the file or its subvolume go, this begins their deletion. */
export function* closeFile(transactions: Transactions<FileState>, services: FileServices, id: InodeId): Task<void> {
  const unlinked = services.openFiles.release(id);
  const forest = transactions.uncommitted?.running.forest;
  if (!forest) return;
  if ((yield* forest.find(id.root))?.item.refs === 0) services.noteDeletedSubvolume();
  if (!unlinked) return;
  // Later writers queue behind this, so a close need not wait, which beside a user transaction could be for ever.
  // A failure leaves an orphan for the next mount.
  transactions.scheduler.background(
    unmetered(transactions.write((writer) => deleteUnlinked(writer, id), { patient: true })),
    (error) => transactions.background.report('deleting a closed file that has no name', error),
  );
}

/** Deletes a file that lost its last name while it was open. */
export function* deleteUnlinked(writer: Writer, { root, inode }: InodeId): Task<void> {
  const tree = yield* writer.forest.find(root);
  if (tree) yield* cleanOrphan(writer, writer.state.subvolumes.of(tree), inode);
}
