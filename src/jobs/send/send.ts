import { BtrfsError } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { findSubvolumeLink } from '../../files/inode/inode-refs.js';
import { nextObjectId } from '../../files/inode/numbers.js';
import type { FileState } from '../../files/state.js';
import { TOP } from '../../procedures/comparison/snapshot.js';
import { SnapshotViews, treeAt } from '../../procedures/comparison/views.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { Tree } from '../../tree/tree.js';
import { Sender, type StreamFormat } from './sender.js';

/** What to send, by paths. */
export interface SendRequest extends StreamFormat, Job {
  readonly snapshot: string;
  readonly parent: string | undefined;
  readonly cloneSources: readonly string[];
}

function requireReadOnly(tree: Tree, path: string): void {
  if (tree.item.readOnly) return;
  const wayOut = `take a snapshot of it with { readOnly: true }, or call subvolumes.setReadOnly('${path}', true)`;
  throw new BtrfsError('EPERM', `the subvolume '${path}' is not read-only: ${wayOut}`);
}

/** The stream of a snapshot. While it runs, the subvolumes that it reads can be neither deleted nor made writable. */
export async function* send(transactions: Transactions<FileState>, request: SendRequest): AsyncGenerator<Uint8Array> {
  const { scheduler } = transactions;
  const paths = [request.snapshot, request.parent ?? [], request.cloneSources].flat();
  const { trees, name, release } = await scheduler.run(
    transactions.read((state) => retainTrees(state, paths), request.signal),
  );
  try {
    const views = await scheduler.run(SnapshotViews.open(transactions, trees, request.signal));
    const [after, ...others] = views.snapshots;
    const sender = new Sender(name, after, request.parent === undefined ? undefined : others.shift(), others, request);
    const total = request.onProgress ? (await scheduler.run(views.step(() => nextObjectId(after.tree)))) - TOP : 0;
    while (!sender.finished) {
      const chunk = await scheduler.run(views.step((state, moved) => nextChunk(sender, views, state, moved)));
      request.onProgress?.({ done: sender.finished ? total : Math.min(sender.position - TOP, total), total });
      yield chunk;
    }
  } finally {
    release();
  }
}

/** Finds the subvolumes of a send, and keeps them as they are until `release` is called. `name` is the first one's. */
function* retainTrees(
  state: FileState,
  paths: readonly string[],
): Task<{ trees: Tree[]; name: Uint8Array; release: () => void }> {
  const trees: Tree[] = [];
  for (const path of paths) {
    const tree = yield* treeAt(state, path);
    requireReadOnly(tree, path);
    trees.push(tree);
  }
  const link = yield* findSubvolumeLink(state.forest, trees[0].id);
  if (!link) throw new BtrfsError('EINVAL', 'the top-level subvolume has no name to send: send a snapshot of it');
  return { trees, name: link.name, release: state.services.openFiles.retainForSend(trees.map(({ id }) => id)) };
}

function* nextChunk(sender: Sender, views: SnapshotViews, state: FileState, moved: boolean): Task<Uint8Array> {
  for (const { tree } of views.snapshots) requireUnchanged(tree, yield* state.forest.tree(tree.id));
  return yield* sender.nextChunk(state, moved);
}

/** A transaction that was open when the send began may have made a subvolume writable already. */
function requireUnchanged(first: Tree, now: Tree): void {
  if (now.item.readOnly && now.item.ctransid === first.item.ctransid) return;
  throw new BtrfsError('ESTALE', 'a subvolume was changed while it was being sent');
}
