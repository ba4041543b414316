import { Breach, BtrfsError, ignore, reasonOf, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { KiB } from '../../base/size.js';
import type { FileServices } from '../../files/memory/services.js';
import { resolveInode } from '../../files/path/resolve.js';
import type { FileState, Writer } from '../../files/state.js';
import { InodeFlag, Mode } from '../../format/inode-item.js';
import { Attribute, Command } from '../../format/send-stream.js';
import { closeFile } from '../../procedures/open-files.js';
import { unlessAborted } from '../../task/concurrency.js';
import { awaited } from '../../task/future.js';
import { reportProgress } from '../../task/progress.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { Applier } from './applier.js';
import { beginSubvolume, type Incoming, publishSubvolume } from './incoming.js';
import { malformed, type ParsedCommand, StreamParser } from './parser.js';

/** One turn at the trees ends after either, so that other calls get theirs. */
const COMMANDS_PER_TURN = 512;
const BYTES_PER_TURN = 1024 * KiB;

/** Receives streams into a directory. `onReceived` is called, at the trees, for each subvolume once it is durable. */
export class Receiver {
  private readonly parser = new StreamParser();
  private incoming?: Incoming;
  private applier?: Applier;

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly services: FileServices,
    private readonly directory: string,
    private readonly job: Job,
    private readonly onReceived: (state: FileState, id: number) => Task<void>,
  ) {}

  *run(chunks: AsyncIterator<Uint8Array>): Task<void> {
    const { transactions, parser, job } = this;
    try {
      throwIfAborted(job.signal);
      yield* transactions.write(({ state }) => requireDestination(state, this.directory), job);
      for (let next = yield* nextChunk(chunks, job); !next.done; next = yield* nextChunk(chunks, job)) {
        parser.feed(next.value);
        for (let command = parser.next(); command;) {
          const first = command;
          command = yield* transactions.write((writer) => this.takeTurn(writer, first), job);
          yield* reportProgress(job, parser.offset, parser.offset);
          throwIfAborted(job.signal);
        }
      }
      parser.finish();
    } catch (error) {
      // A source that is stuck must not keep the failure from the caller.
      chunks.return?.().catch(ignore);
      if (this.incoming) yield* closeFile(transactions, this.services, this.incoming.top);
      throw error;
    }
  }

  /** Carries out commands from `command` on. Returns the first that is left over. */
  private *takeTurn(writer: Writer, first: ParsedCommand): Task<ParsedCommand | undefined> {
    const { parser } = this;
    const limit = parser.offset + BYTES_PER_TURN;
    yield* this.resume(writer);
    let command: ParsedCommand | undefined = first;
    for (let count = 0; command && count < COMMANDS_PER_TURN && parser.offset < limit; count++) {
      const isBoundary = command.type <= Command.SNAPSHOT || command.type === Command.END;
      // With `btrfs send -e`, one subvolume follows another with no end between them.
      if (isBoundary && this.incoming) yield* this.publish(writer, this.incoming);
      try {
        if (command.type <= Command.SNAPSHOT) {
          this.incoming = yield* beginSubvolume(writer, this.directory, command);
          yield* this.resume(writer);
        } else if (!isBoundary) {
          if (!this.applier) throw malformed('the stream does not begin with a subvolume');
          yield* this.applier.apply(writer, command);
        }
      } catch (error) {
        throw inCommand(error, command);
      }
      command = parser.next();
    }
    if (this.applier) yield* this.applier.flush(writer);
    return command;
  }

  /** A transaction that was rolled back meanwhile has left new objects in place of the old. */
  private *resume({ state }: Writer): Task<void> {
    if (!this.incoming) return;
    const subvolume = yield* state.subvolumes.get(this.incoming.top.root);
    if (this.applier?.subvolume === subvolume) this.applier.resume();
    else this.applier = new Applier(subvolume, this.incoming.uuid);
  }

  private *publish(writer: Writer, incoming: Incoming): Task<void> {
    if (this.applier) yield* this.applier.flush(writer);
    yield* publishSubvolume(writer, incoming);
    this.services.openFiles.release(incoming.top);
    this.incoming = this.applier = undefined;
    yield* this.onReceived(writer.state, incoming.top.root);
  }
}

function* requireDestination(state: FileState, path: string): Task<void> {
  const directory = yield* resolveInode(state, path);
  if (directory.type !== Mode.DIRECTORY) throw new BtrfsError('ENOTDIR');
  directory.requireChangeable(InodeFlag.IMMUTABLE);
}

function inCommand(error: unknown, command: ParsedCommand): unknown {
  if (!(error instanceof BtrfsError) || error instanceof Breach) return error;
  const path = command.has(Attribute.PATH) ? ` for '${command.text(Attribute.PATH)}'` : '';
  return new BtrfsError(error.code, `${error.reason} (in the ${command.name} command${path})`, { cause: error.cause });
}

/** Waits for the source, but not beyond a cancellation. */
function* nextChunk(chunks: AsyncIterator<Uint8Array>, { signal }: Job): Task<IteratorResult<Uint8Array>> {
  throwIfAborted(signal);
  try {
    return yield* unlessAborted(awaited(chunks.next()), signal);
  } catch (cause) {
    throw cause instanceof BtrfsError
      ? cause
      : new BtrfsError('EIO', `reading the stream failed: ${reasonOf(cause)}`, { cause });
  }
}
