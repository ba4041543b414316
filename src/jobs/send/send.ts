import { BtrfsError, hasCode } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import type { FileState } from '../../files/state.js';
import { nextObjectId } from '../../files/inode/subvolume.js';
import { resolveSubvolume } from '../../files/subvolume/create.js';
import { findSubvolumeLink } from '../../files/subvolume/list.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { Tree } from '../../tree/tree.js';
import { Sender, type StreamFormat } from './sender.js';
import { TOP } from '../../procedures/comparison/snapshot.js';
import { SnapshotViews } from '../../procedures/comparison/views.js';

/** What to send, by paths. */
export interface SendRequest extends StreamFormat, Job {
  readonly snapshot: string;
  readonly parent: string | undefined;
  readonly cloneSources: readonly string[];
}

/** The subvolume at one of a call's several paths, so an error names it. */
export async function treeAt(state: FileState, path: string): Promise<Tree> {
  try {
    return (await resolveSubvolume(state, path)).tree;
  } catch (error) {
    if (!hasCode(error, 'ENOENT') && !hasCode(error, 'EINVAL')) throw error;
    throw new BtrfsError(error.code, `'${path}' ${error.code === 'ENOENT' ? 'does not exist' : 'is not a subvolume'}`);
  }
}

function requireReadOnly(tree: Tree, path: string): void {
  if (tree.item.readOnly) return;
  const wayOut = `take a snapshot of it with { readOnly: true }, or call subvolumes.setReadOnly('${path}', true)`;
  throw new BtrfsError('EPERM', `the subvolume '${path}' is not read-only: ${wayOut}`);
}

/** The stream of a snapshot. While it runs, the subvolumes that it reads can be neither deleted nor made writable. */
export async function* send(transactions: Transactions<FileState>, request: SendRequest): AsyncGenerator<Uint8Array> {
  const paths = [request.snapshot, request.parent ?? [], request.cloneSources].flat();
  let release: (() => void) | undefined;
  try {
    const { trees, name } = await transactions.read(async (state) => {
      const trees: Tree[] = [];
      for (const path of paths) requireReadOnly(trees[trees.push(await treeAt(state, path)) - 1], path);
      const link = await findSubvolumeLink(state.forest, trees[0].id);
      if (!link) throw new BtrfsError('EINVAL', 'the top-level subvolume has no name to send: send a snapshot of it');
      release = state.services.openFiles.retainForSend(trees.map(({ id }) => id));
      return { trees, name: link.name };
    }, request.signal);
    const views = await SnapshotViews.open(transactions, trees, request.signal);
    const [after, ...others] = views.snapshots;
    const sender = new Sender(name, after, request.parent === undefined ? undefined : others.shift(), others, request);
    const total = request.onProgress ? (await views.step(() => nextObjectId(after.tree))) - TOP : 0;
    while (!sender.finished) {
      const chunk = await views.step(async (state, moved) => {
        for (const { tree } of views.snapshots) requireUnchanged(tree, await state.forest.tree(tree.id));
        return sender.nextChunk(state, moved);
      });
      request.onProgress?.({ done: sender.finished ? total : Math.min(sender.position - TOP, total), total });
      yield chunk;
    }
  } finally {
    release?.();
  }
}

/** A transaction that was open when the send began may have made a subvolume writable already. */
function requireUnchanged(first: Tree, now: Tree): void {
  if (now.item.readOnly && now.item.ctransid === first.item.ctransid) return;
  throw new BtrfsError('ESTALE', 'a subvolume was changed while it was being sent');
}
