import type { Job } from '../../base/job.js';
import { BatchedScan, type Scan } from '../../base/scan.js';
import type { FileServices } from '../../files/memory/services.js';
import type { FileState } from '../../files/state.js';
import type { SendRequest } from '../../jobs/send/send.js';
import type { Difference } from '../../queries/diff/diff.js';
import { OnDemand } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { badOption, booleanOption, requireJob } from '../arguments/options.js';
import { type Path, toPath, toView, wrongType } from '../arguments/values.js';
import { describeSubvolume, type Subvolume } from '../calls/subvolumes.js';
import { call, inCall } from '../context.js';

/** The code behind `send`. */
export const sendCode = new OnDemand(() => import('../../jobs/send/send.js'));

/** The code behind `receive`. */
export const receiveCode = new OnDemand(() => import('../../jobs/receive/receive.js'));

/** The code behind `diff`. */
export const diffCode = new OnDemand(() => import('../../queries/diff/diff.js'));

/** How to send a snapshot. @public */
export interface SendOptions extends Job {
  /** A read-only snapshot that the receiver has. Only what differs from it is sent. */
  parent?: Path;
  /** Further read-only snapshots that the receiver has. Data that is shared with them is cloned, not sent. */
  cloneSources?: readonly Path[];
  /** 1 by default, which every receiver takes. 2 also carries holes, preallocation and compressed extents. */
  version?: 1 | 2;
  /** Sends compressed extents as they are stored. It implies version 2. */
  compressedData?: boolean;
}

/** One or several send streams in a row, in chunks that may be cut anywhere. @public */
export type SendStream = AsyncIterable<Uint8Array> | Iterable<Uint8Array> | Uint8Array;

function toRequest(snapshot: Path, options: SendOptions): SendRequest {
  requireJob(options, ['parent', 'cloneSources', 'version', 'compressedData']);
  const { parent, cloneSources = [], signal, onProgress } = options;
  const compressedData = booleanOption('compressedData', options.compressedData ?? false);
  const version = options.version ?? (compressedData ? 2 : 1);
  if (version !== 1 && version !== 2) throw badOption('version', '1 or 2', version);
  if (compressedData && version === 1) throw badOption('version', '2 for compressedData', version);
  if (!Array.isArray(cloneSources)) throw badOption('cloneSources', 'a list of paths', cloneSources);
  return {
    snapshot: toPath(snapshot, 'snapshot'),
    parent: parent === undefined ? undefined : toPath(parent, 'parent'),
    cloneSources: cloneSources.map((path) => toPath(path, 'a clone source')),
    version,
    compressedData,
    signal,
    onProgress,
  };
}

export function send(
  transactions: Transactions<FileState>,
  snapshot: Path,
  options: SendOptions,
): AsyncIterable<Uint8Array> {
  return {
    async *[Symbol.asyncIterator]() {
      const request = toRequest(snapshot, options);
      try {
        yield* (await transactions.scheduler.run(sendCode)).send(transactions, request);
      } catch (error) {
        throw inCall(error, { syscall: 'send', path: request.snapshot });
      }
    },
  };
}

async function* chunksOf(stream: SendStream): AsyncGenerator<Uint8Array> {
  if (ArrayBuffer.isView(stream)) yield toView(stream, 'stream');
  else for await (const chunk of stream) yield toView(chunk, 'each chunk of the stream', 'a Uint8Array');
}

function* noteReceived(received: Subvolume[], state: FileState, id: number): Task<void> {
  received.push(yield* describeSubvolume(state, id));
}

export function* receive(
  transactions: Transactions<FileState>,
  services: FileServices,
  stream: SendStream,
  directory: Path,
  options: Job,
): Task<Subvolume[]> {
  if (typeof stream !== 'object' || stream === null || !(Symbol.asyncIterator in stream || Symbol.iterator in stream)) {
    throw wrongType('stream', 'an iterable of Uint8Arrays', stream);
  }
  const path = toPath(directory, 'directory');
  requireJob(options);
  const received: Subvolume[] = [];
  const { Receiver } = yield* receiveCode;
  const receiver = new Receiver(transactions, services, path, options, (state, id) =>
    noteReceived(received, state, id),
  );
  yield* call('receive', path, () => receiver.run(chunksOf(stream)));
  return received;
}

export function diff(transactions: Transactions<FileState>, from: Path, to: Path): Scan<Difference> {
  return new BatchedScan(async function* () {
    const [path, dest] = [toPath(from, 'from'), toPath(to, 'to')];
    try {
      yield* (await transactions.scheduler.run(diffCode)).diff(transactions, path, dest);
    } catch (error) {
      throw inCall(error, { syscall: 'diff', path, dest });
    }
  });
}
