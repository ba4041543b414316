import { MiB } from '../../base/size.js';
import { Reservation } from '../../space/reservation.js';
import { allEnded, fork } from '../../task/concurrency.js';
import type { Future } from '../../task/future.js';
import { pace, currentMeter } from '../../task/scheduler.js';
import { DONE, type Task } from '../../task/task.js';
import type { Turn } from '../../transaction/access.js';
import { chooseCompression, mayCompress } from '../inode/compression-property.js';
import type { Inode, InodeChange, InodeState } from '../inode/inode.js';
import { saveInode } from '../inode/storage.js';
import { PendingFile, type Segment, segmentBytes } from '../memory/pending-file.js';
import { Slabs } from '../memory/slabs.js';
import { Batch, type SpareBuffers } from './batch.js';
import { encodeInline, replaceWithInline } from './inline.js';
import { recordBatch } from './record.js';
import { addRuns, formRuns } from './runs.js';

/** Small, so that the first compressed data is on the device while the rest is still with the workers. */
const COMPRESSED_BATCH_BYTES = 2 * MiB;

/**
 * Delayed allocation. Data waits in memory, goes to the device in batches in the background, and is recorded in the
 * trees in the order of the batches, by whichever writer next needs the memory or a flush. So when things are
 * recorded never depends on timing, and a batch needs no lock in order to finish.
 */
export class Writeback {
  readonly slabs = new Slabs();
  private readonly buffers: SpareBuffers = { gathering: [], compressed: [] };
  /** Bytes that became dirty since all were last started. */
  private unstarted = 0;
  /** Whether the data that was started last went to the compressors. At first, whether it is likely to. */
  private compressing: boolean;
  private readonly dirtyFiles = new Set<PendingFile<Inode>>();
  private readonly started: { readonly batch: Batch; readonly written: Future<void> }[] = [];

  constructor(private readonly state: InodeState) {
    this.compressing = state.services.settings.compression !== undefined;
  }

  get dirty(): boolean {
    return this.dirtyFiles.size > 0 || this.started.length > 0;
  }

  /** The most that a write may make dirty at once. A larger one goes in steps. */
  get atomicBytes(): number {
    return Math.max(MiB, Math.floor(this.state.services.settings.dirtySize / 4 / MiB) * MiB);
  }

  /**
   * So much dirty data is worth starting on. Compressed extents are small anyway, and the compressors set the pace: they
   * start sooner and get a shorter backlog, as a long one only costs page faults and garbage collections.
   */
  get stepBytes(): number {
    return this.compressing ? Math.ceil(this.atomicBytes / 4 / MiB) * MiB : this.atomicBytes;
  }

  /** Whether `makeRoom` has work to do. */
  get needsRoom(): boolean {
    const { atomicBytes } = this;
    const room = this.compressing ? atomicBytes : Math.max(this.state.services.settings.dirtySize - atomicBytes, MiB);
    return this.unstarted >= this.stepBytes || this.slabs.bytesInUse > room;
  }

  /** The pending data of a file that is about to get more. */
  open(change: InodeChange, inode: Inode): PendingFile<Inode> {
    let file = inode.subvolume.pending.get(inode.id);
    if (!file) {
      file = new PendingFile(inode, new Reservation(change.space.groups), this.slabs);
      inode.subvolume.pending.set(inode.id, file);
    }
    this.dirtyFiles.add(file);
    return file;
  }

  noteDirtied(bytes: number): void {
    this.unstarted += bytes;
  }

  /** Starts writing once enough is dirty, and waits while the budget has no room for another step. */
  makeRoom(writer: Turn<InodeState>): Task<void> {
    return writer.upkeep((change) => this.startAndAwaitRoom(change));
  }

  /** Puts all pending data into the trees. */
  flush(writer: Turn<InodeState>): Task<void> {
    return this.dirty ? writer.upkeep((change) => this.writeAll(change)) : DONE;
  }

  /** Puts one file's pending data into the trees. */
  *flushFile(writer: Turn<InodeState>, inode: Inode): Task<void> {
    const file = inode.subvolume.pending.get(inode.id);
    if (file && this.dirtyFiles.has(file)) yield* writer.upkeep((change) => this.start(change, [file]));
    yield* this.awaitWriteback(writer, inode);
  }

  /** Waits until none of a file's data is on its way, and records what was. */
  *awaitWriteback(writer: Turn<InodeState>, inode: Inode): Task<void> {
    const file = inode.subvolume.pending.get(inode.id);
    while (file && file.batches > 0) yield* writer.upkeep((change) => this.finishOldest(change));
  }

  /** Forgets a file's pending data in `[start, end)`, which is aligned to sectors. The caller drops the extents. */
  *discard(change: InodeChange, inode: Inode, start: number, end: number): Task<void> {
    yield* this.awaitWriteback(change, inode);
    const file = inode.subvolume.pending.get(inode.id);
    if (!file) return;
    file.discard(start, end);
    this.forgetIfDone(file);
  }

  /** Lets most of the unused memory go. */
  trim(): void {
    this.slabs.trim();
    this.buffers.compressed.length = 0;
  }

  /** Ends once nothing is in flight. */
  *drain(): Task<void> {
    yield* allEnded(this.started.map(({ written }) => written));
  }

  private *startAndAwaitRoom(change: InodeChange): Task<void> {
    if (this.unstarted >= this.stepBytes) yield* this.start(change, [...this.dirtyFiles]);
    while (this.needsRoom && this.dirty) {
      yield* this.started.length > 0 ? this.finishOldest(change) : this.start(change, [...this.dirtyFiles]);
    }
  }

  private *writeAll(change: InodeChange): Task<void> {
    yield* this.start(change, [...this.dirtyFiles]);
    while (this.started.length > 0) yield* this.finishOldest(change);
  }

  private *start(change: InodeChange, files: readonly PendingFile<Inode>[]): Task<void> {
    if (files.length === this.dirtyFiles.size) this.unstarted = 0;
    let batch = new Batch(this.state, change.space, this.buffers);
    let offered = 0;
    for (const file of files) {
      if (yield* this.storeInline(change, file)) continue;
      const compression = mayCompress(file.inode) ? yield* chooseCompression(file.inode) : undefined;
      const segments = file.segments.overlapping().filter((segment) => !segment.batch);
      let first = 0;
      for (let next = 1; next <= segments.length; next++) {
        if (compression) offered += segments[next - 1].end - segments[next - 1].start;
        if (next < segments.length && offered < COMPRESSED_BATCH_BYTES) continue;
        if (offered >= COMPRESSED_BATCH_BYTES) yield* pace();
        const taken = segments.slice(first, (first = next));
        this.assign(batch, file, taken, next === segments.length);
        const runs = formRuns(file, taken, compression, this.state.superblock.sectorSize);
        addRuns(batch.runs, runs);
        if (offered < COMPRESSED_BATCH_BYTES) continue;
        offered = 0;
        // What the heuristic refused has no workers to wait for, and is better off in one large extent.
        if (!batch.compresses) continue;
        this.launch(batch);
        batch = new Batch(this.state, change.space, this.buffers);
      }
      this.dirtyFiles.delete(file);
    }
    if (batch.runs.length > 0) this.launch(batch);
  }

  /** The reservation for metadata goes with a file's last batch. */
  private assign(batch: Batch, file: PendingFile<Inode>, segments: readonly Segment[], last: boolean): void {
    for (const segment of segments) {
      const length = segment.end - segment.start;
      segment.batch = batch;
      batch.memory.push({ slab: segment.slab, length });
      file.dirtyBytes -= length;
      if (segment.target === 0) file.reservation.transfer(batch.reservation, length, 0);
    }
    if (last) file.reservation.transfer(batch.reservation, 0, file.reservation.metadata);
    if (!batch.files.has(file)) file.batches++;
    batch.files.add(file);
  }

  private launch(batch: Batch): void {
    this.compressing = batch.compresses;
    const written = fork(batch.write());
    currentMeter()?.include(written);
    this.started.push({ batch, written });
  }

  /** A small file goes straight into its leaf. Tells whether it did. */
  private *storeInline(change: InodeChange, file: PendingFile<Inode>): Task<boolean> {
    const { inode, segments } = file;
    const { size } = inode.item;
    const segment = size <= this.state.superblock.sectorSize && file.batches === 0 ? segments.at(0) : undefined;
    const inline = segment?.target === 0 ? yield* encodeInline(inode, segmentBytes(segment, 0, size)) : undefined;
    if (!inline) return false;
    yield* replaceWithInline(change, inode, inline);
    yield* saveInode(change, inode);
    file.discard(0, Infinity);
    this.forgetIfDone(file);
    yield* change.enforceBudgets();
    return true;
  }

  private *finishOldest(change: InodeChange): Task<void> {
    const { batch, written } = this.started[0];
    yield* change.unlocked(written);
    yield* recordBatch(change, batch);
    this.started.shift();
    for (const { file, start, end } of batch.runs) {
      for (const segment of file.segments.overlapping(start, end)) {
        if (segment.batch === batch) file.segments.delete(segment);
      }
    }
    for (const { slab, length } of batch.memory) this.slabs.release(slab, length);
    batch.reservation.release();
    for (const file of batch.files) {
      file.batches--;
      this.forgetIfDone(file);
    }
  }

  private forgetIfDone(file: PendingFile<Inode>): void {
    if (file.dirtyBytes > 0) return;
    this.dirtyFiles.delete(file);
    if (this.dirtyFiles.size === 0) this.unstarted = 0;
    if (file.batches === 0) file.inode.subvolume.pending.delete(file.inode.id);
  }
}
