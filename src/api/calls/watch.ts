import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import { Watch } from '../../files/memory/watchers.js';
import { resolve } from '../../files/path/resolve.js';
import type { FileState } from '../../files/state.js';
import type { Task } from '../../task/task.js';
import { type Bytes, nameEncoder, type TextEncoding } from '../arguments/encodings.js';
import { type Path, requireLive, toBoolean, toEncodingOptions, toInteger, wrongValue } from '../arguments/values.js';
import { type Context, inspectAt } from '../context.js';

/** How to watch. @public */
export interface WatchOptions<Encoding = TextEncoding | null> {
  /** The encoding of names: `'utf8'` by default, and `'buffer'` for bytes. */
  encoding?: Encoding;
  /** Watches everything below a directory, subvolumes too. */
  recursive?: boolean;
  /** Accepted as in Node. Only this process can change the volume, so a watch never keeps it alive. */
  persistent?: boolean;
  /** Ends the loop with an `AbortError`. */
  signal?: AbortSignal;
  /** How many events may wait for the loop: 16,384 by default. */
  maxQueue?: number;
  /** Whether more than that are dropped (the default), or end the loop with `ERR_FS_WATCH_QUEUE_OVERFLOW`. */
  overflow?: 'ignore' | 'throw';
}

/** One change that `watch` saw. @public */
export interface WatchEvent<Name = string> {
  /** `'rename'` for a name that came or went, and `'change'` for contents and attributes. */
  eventType: 'rename' | 'change';
  /** The path from the watched directory, or the name of the watched file. */
  filename: Name;
}

/** The call that reports changes. @public */
export interface WatchCalls {
  /** The changes to a file or in a directory, from the first `next()` to the unmount. A transaction's come at its commit. */
  watch(path: Path, options?: WatchOptions | TextEncoding): AsyncGenerator<WatchEvent, void>;
  /** The same, with names as bytes. */
  watch(path: Path, options: WatchOptions<'buffer'> | 'buffer'): AsyncGenerator<WatchEvent<Bytes>, void>;
}

function* startWatch(
  { mount }: Context,
  state: FileState,
  path: string,
  options: ConstructorParameters<typeof Watch>[2],
): Task<Watch> {
  const { subvolume, id } = yield* resolve(state, path);
  const made = new Watch({ root: subvolume.id, inode: id }, /([^/]*)\/*$/.exec(path)?.[1] ?? '', options);
  mount.watchers.start(made);
  return made;
}

/** See {@link WatchCalls.watch}. */
export async function* watch(
  context: Context,
  given: Path,
  givenOptions?: WatchOptions<unknown> | string,
): AsyncGenerator<WatchEvent<unknown>> {
  const { watchers, transactions, scheduler } = context.mount;
  const {
    encoding,
    recursive,
    persistent,
    signal,
    maxQueue = 16_384,
    overflow = 'ignore',
  } = toEncodingOptions(givenOptions);
  const encode = nameEncoder(encoding);
  toBoolean(persistent, 'persistent');
  if (overflow !== 'ignore' && overflow !== 'throw') throw wrongValue('overflow', "'ignore' or 'throw'", overflow);
  const options = {
    recursive: toBoolean(recursive, 'recursive'),
    maxQueue: toInteger(maxQueue, 'maxQueue', 1),
    inTransaction: context.access !== transactions,
  };
  requireLive(signal);
  const watched = await scheduler.run(
    inspectAt(context, 'watch', given, (state, path) => startWatch(context, state, path, options)),
  );
  const stop = (): void => watchers.end(watched);
  signal?.addEventListener('abort', stop);
  try {
    for (;;) {
      const notices = watched.takeAll();
      for (const { kind, path } of notices) {
        throwIfAborted(signal);
        yield { eventType: kind, filename: encode(path) };
      }
      throwIfAborted(signal);
      if (watched.overflowed && overflow === 'throw') {
        throw new BtrfsError('ERR_FS_WATCH_QUEUE_OVERFLOW', `more than ${maxQueue} events were waiting (maxQueue)`);
      }
      if (notices.length > 0) continue;
      if (watched.ended) return;
      await new Promise<void>((wake) => (watched.wake = wake));
    }
  } finally {
    signal?.removeEventListener('abort', stop);
    stop();
  }
}
