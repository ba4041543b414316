import { Breach, BtrfsError, hasCode, throwIfAborted } from '../../../base/errors.js';
import type { Job } from '../../../base/job.js';
import type { Encoding, ExtentWriter } from '../../../files/data/extent-writer.js';
import { requireFileSize } from '../../../files/data/write.js';
import type { Inode } from '../../../files/inode/inode.js';
import type { FileServices } from '../../../files/memory/services.js';
import { resolveSubvolume } from '../../../files/path/resolve.js';
import type { FileAccess, FileState, Writer } from '../../../files/state.js';
import { setSubvolumeReadOnly } from '../../../files/subvolume/create.js';
import { setDefaultSubvolume } from '../../../files/subvolume/links.js';
import { untilEnded } from '../../../task/concurrency.js';
import { reportProgress } from '../../../task/progress.js';
import { pace } from '../../../task/scheduler.js';
import { orElse, type Task } from '../../../task/task.js';
import type { Transactions } from '../../../transaction/transactions.js';
import { joinPath, type TreeSource } from '../entry.js';
import { ImportAllocator } from './allocator.js';
import { ContentWriter } from './contents.js';
import { type BatchMemory, DataStream } from './data-stream.js';
import { Gatherer, type Part } from './gather.js';
import { NamedAcls } from './named-acls.js';
import { NameWriter, type Naming } from './names.js';

/** The checked options of an import. */
export interface ImportPlan extends Naming, Job {
  readonly dedupe: boolean;
  /** Whether the volume's one device is to grow as it fills. */
  readonly growing: boolean;
}

interface Batch {
  readonly memory: BatchMemory;
  readonly parts: readonly Part[];
}

/** Stores one tree in a user transaction. Each batch is read, and encoded by the workers, one turn before it is stored. */
class Importer {
  readonly stream: DataStream;
  private readonly gatherer: Gatherer;
  private readonly room: ImportAllocator;
  private readonly contents: ContentWriter;
  private readonly acls: NamedAcls;
  private readonly names: NameWriter;
  /** The regular file that the last part belongs to. */
  private file?: Inode;

  constructor(
    encoding: Encoding,
    private readonly source: TreeSource,
    private readonly plan: ImportPlan,
  ) {
    const { compression, forceCompression: force } = encoding.services.settings;
    const usual = compression && { ...compression, force };
    this.gatherer = new Gatherer(source, encoding, usual, plan.dedupe);
    this.room = new ImportAllocator(plan.growing);
    this.stream = new DataStream(this.room);
    this.contents = new ContentWriter(this.room, this.stream, usual);
    this.acls = new NamedAcls(plan.to, this.room, plan.omit);
    this.names = new NameWriter(plan, this.room, this.contents, this.acls);
  }

  *run(access: FileAccess): Task<void> {
    const step = (work: (writer: Writer) => Task<void>): Task<void> =>
      access.write((writer) => {
        // The rollback undoes a failure, which then need not turn the volume read-only.
        writer.rollsBackOnFailure = true;
        return work(writer);
      }, this.plan);
    for (let batch = yield* this.gather(); batch.parts.length > 0;) {
      const next = yield* this.gather();
      yield* step((writer) => this.store(writer, batch));
      const { done, total } = this.source.progress();
      yield* reportProgress(this.plan, done, total);
      batch = next;
    }
    yield* this.stream.drain();
    yield* this.acls.loadAccounts(access);
    const finishing = step((writer) => this.finish(writer));
    yield* orElse(finishing, (error) => {
      throw hasCode(error, 'ENOSPC') || hasCode(error, 'EDQUOT') ? atPath(error, this.plan.to) : error;
    });
    throwIfAborted(this.plan.signal);
  }

  private *gather(): Task<Batch> {
    throwIfAborted(this.plan.signal);
    const memory = yield* this.stream.take();
    return { memory, parts: yield* this.gatherer.next(memory.bytes) };
  }

  private *store(writer: Writer, { memory, parts }: Batch): Task<void> {
    this.room.expected = 0;
    for (const { pieces } of parts) {
      for (const { bytes, encoded } of pieces) {
        if (encoded) this.room.expected += ((yield* encoded).compressed ?? bytes).length;
      }
    }
    const out = this.stream.begin(writer, memory);
    for (const part of parts) {
      try {
        yield* this.storePart(writer, out, part);
      } catch (error) {
        throw atPath(error, joinPath(this.plan.to, part.entry.path));
      }
      yield* pace();
    }
    this.stream.submit();
  }

  private *storePart(writer: Writer, out: ExtentWriter, part: Part): Task<void> {
    if (part.first) {
      requireFileSize(part.entry.size);
      this.file = yield* this.names.add(writer, part.entry);
    }
    if (this.file) yield* this.contents.write(writer, out, this.file, part);
  }

  private *finish(writer: Writer): Task<void> {
    yield* this.acls.apply(writer);
    yield* this.names.finish(writer);
    for (const [path, { readOnly, isDefault }] of this.plan.subvolumes) {
      const subvolume = yield* orElse(resolveSubvolume(writer.state, path), (error) => {
        if (!hasCode(error, 'ENOENT') && !hasCode(error, 'EINVAL')) throw error;
        const why = error.code === 'ENOENT' ? 'the source has no such directory' : 'it is not a new directory';
        throw new BtrfsError(error.code, `'${path}' cannot become a subvolume: ${why}`);
      });
      yield* this.room.reserve(writer, 4);
      if (readOnly) yield* setSubvolumeReadOnly(writer, subvolume, true);
      if (isDefault) yield* setDefaultSubvolume(writer, subvolume.id);
    }
    yield* this.room.finish(writer);
  }
}

function atPath(error: unknown, path: string): unknown {
  if (!(error instanceof BtrfsError) || error instanceof Breach) return error;
  return new BtrfsError(error.code, error.reason, { syscall: 'import', path, cause: error.cause });
}

/** Adds a tree to a volume: all of it, durably, or after a failure none of it. */
export function* importTree(
  transactions: Transactions<FileState>,
  services: FileServices,
  source: TreeSource,
  plan: ImportPlan,
): Task<void> {
  const transaction = yield* transactions.begin(plan.signal);
  const importer = new Importer({ superblock: transactions.store.volume.superblock, services }, source, plan);
  try {
    yield* importer.run(transaction);
  } catch (error) {
    yield* untilEnded(importer.stream.drain());
    yield* untilEnded(transaction.rollback());
    throw error;
  }
  yield* transaction.commit();
}
