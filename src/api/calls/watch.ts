import { requireRightsAt, Right } from '../../files/access/permissions.js';
import { type Notice, Watch } from '../../files/memory/watchers.js';
import { resolve } from '../../files/path/resolve.js';
import type { FileState } from '../../files/state.js';
import { Future } from '../../task/future.js';
import type { Task } from '../../task/task.js';
import type { Path } from '../arguments/values.js';
import { type Context, inspectAt, wholeAccessOf } from '../context.js';

function* startWatch(
  { mount }: Context,
  state: FileState,
  path: string,
  options: ConstructorParameters<typeof Watch>[2],
): Task<Watch> {
  const { subvolume, id } = yield* resolve(state, path);
  yield* requireRightsAt(state.caller, { subvolume, id }, Right.READ);
  const made = new Watch({ root: subvolume.id, inode: id }, /([^/]*)\/*$/.exec(path)?.[1] ?? '', options);
  mount.watchers.start(made);
  return made;
}

/** What a backend needs to know of a watch. */
export interface Watching {
  readonly recursive: boolean;
  readonly persistent: boolean;
  readonly maxQueue: number;
}

/** What a watch has seen since it was last asked. Only one that has ended gives no notices. */
export interface Seen {
  readonly notices: Notice[];
  readonly overflowed: boolean;
}

/** Begins to watch what is at a path. */
export function openWatch(context: Context, given: Path, { recursive, maxQueue }: Watching): Task<Watch> {
  const inTransaction = wholeAccessOf(context) !== context.mount.transactions;
  const options = { recursive, maxQueue, inTransaction, scope: context.view?.scope };
  return inspectAt(context, 'watch', given, (state, path) => startWatch(context, state, path, options));
}

/** Waits until a watch has seen something, or has ended. */
export function* awaitNotices(watch: Watch): Task<Seen> {
  for (;;) {
    const notices = watch.takeAll();
    if (notices.length > 0 || watch.ended) return { notices, overflowed: watch.overflowed };
    const woken = new Future<void>();
    watch.wake = () => woken.resolve();
    yield* woken;
  }
}
