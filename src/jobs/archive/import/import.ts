import { BtrfsError, hasCode, throwIfAborted } from '../../../base/errors.js';
import type { Job } from '../../../base/job.js';
import { ignore } from '../../../base/promises.js';
import { requireFileSize } from '../../../files/data/write.js';
import { type Inode, saveInode } from '../../../files/inode/inode.js';
import type { FileAccess, Writer } from '../../../files/state.js';
import { resolveSubvolume, setSubvolumeReadOnly } from '../../../files/subvolume/create.js';
import { setDefaultSubvolume } from '../../../files/subvolume/links.js';
import type { Mount } from '../../../mount/mount.js';
import { joinPath, type TreeSource } from '../entry.js';
import { ContentWriter } from './contents.js';
import { type BatchMemory, DataStream } from './data-stream.js';
import { Encoder } from './encoder.js';
import { Gatherer, type Part } from './gather.js';
import { NamedAcls } from './named-acls.js';
import { NameWriter, type Naming } from './names.js';
import { ImportAllocator } from './allocator.js';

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
    { store, queues, settings, pacer }: Mount,
    private readonly source: TreeSource,
    private readonly plan: ImportPlan,
  ) {
    const { compression, forceCompression: force } = settings;
    const encoder = new Encoder(queues.pool, store.volume.superblock, compression && { ...compression, force });
    this.stream = new DataStream(store.volume);
    this.gatherer = new Gatherer(source, encoder, pacer, plan.dedupe);
    this.room = new ImportAllocator(plan.growing);
    this.contents = new ContentWriter(this.room, this.stream, encoder);
    this.acls = new NamedAcls(plan.to, this.room, plan.omit);
    this.names = new NameWriter(plan, this.room, this.contents, this.acls);
  }

  async run(access: FileAccess): Promise<void> {
    const step = (work: (writer: Writer) => Promise<void>): Promise<void> =>
      // A failure is undone by the rollback, and need not turn the volume read-only.
      access.write((writer) => work(writer).finally(() => writer.markWhole()), this.plan);
    for (let batch = await this.gather(); batch.parts.length > 0;) {
      const next = await this.gather();
      await step((writer) => this.store(writer, batch));
      this.plan.onProgress?.(this.source.progress());
      batch = next;
    }
    await this.stream.drain();
    await this.acls.loadAccounts(access);
    await step((writer) => this.finish(writer));
    throwIfAborted(this.plan.signal);
  }

  private async gather(): Promise<Batch> {
    throwIfAborted(this.plan.signal);
    const memory = await this.stream.take();
    return { memory, parts: await this.gatherer.next(memory.bytes) };
  }

  private async store(writer: Writer, { memory, parts }: Batch): Promise<void> {
    this.room.expected = 0;
    for (const { pieces } of parts) {
      for (const { bytes, encoded } of pieces) {
        if (encoded) this.room.expected += ((await encoded).compressed ?? bytes).length;
      }
    }
    this.stream.begin(memory);
    for (const part of parts) {
      try {
        await this.storePart(writer, part);
      } catch (cause) {
        if (!(cause instanceof BtrfsError)) throw cause;
        const path = joinPath(this.plan.to, part.entry.path);
        throw new BtrfsError(cause.code, cause.reason, { syscall: 'import', path, cause });
      }
      const pause = writer.state.services.pacer.pace();
      if (pause) await pause;
    }
    this.stream.submit();
  }

  private async storePart(writer: Writer, part: Part): Promise<void> {
    if (part.first) {
      requireFileSize(part.entry.size);
      this.file = await this.names.add(writer, part.entry);
    } else await this.room.reserve(writer, 2);
    if (!this.file) return;
    await this.contents.write(writer, this.file, part);
    if (part.last) await saveInode(writer, this.file);
  }

  private async finish(writer: Writer): Promise<void> {
    await this.acls.apply(writer);
    await this.names.finish(writer);
    for (const [path, { readOnly, isDefault }] of this.plan.subvolumes) {
      const subvolume = await resolveSubvolume(writer.state, path).catch((error: unknown) => {
        if (!hasCode(error, 'ENOENT') && !hasCode(error, 'EINVAL')) throw error;
        const why = error.code === 'ENOENT' ? 'the source has no such directory' : 'it is not a new directory';
        throw new BtrfsError(error.code, `'${path}' cannot become a subvolume: ${why}`);
      });
      await this.room.reserve(writer, 4);
      if (readOnly) await setSubvolumeReadOnly(writer, subvolume, true);
      if (isDefault) await setDefaultSubvolume(writer, subvolume.id);
    }
    await this.room.finish(writer);
  }
}

/** Adds a tree to a volume: all of it, durably, or after a failure none of it. */
export async function importTree(mount: Mount, source: TreeSource, plan: ImportPlan): Promise<void> {
  const transaction = await mount.transactions.begin(plan.signal);
  const importer = new Importer(mount, source, plan);
  try {
    await importer.run(transaction);
  } catch (error) {
    await importer.stream.drain().catch(ignore);
    await transaction.rollback().catch(ignore);
    throw error;
  }
  await transaction.commit();
}
