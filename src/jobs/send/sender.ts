import { bytesEqual } from '../../base/bytes.js';
import { inodeKey } from '../../files/inode/inode.js';
import type { FileState } from '../../files/state.js';
import { Mode } from '../../format/inode-item.js';
import type { Key } from '../../format/key.js';
import { Attribute, Command } from '../../format/send-stream.js';
import { Changes } from '../../procedures/comparison/changes.js';
import { type InodeRecord, isDirectory, type Snapshot } from '../../procedures/comparison/snapshot.js';
import { BackrefWalker } from '../../space/backrefs/walker.js';
import { all } from '../../task/concurrency.js';
import type { Task } from '../../task/task.js';
import { readKeysAhead } from '../../tree/readahead/range-readahead.js';
import { forgetInherited, sendAttributes, sendXattrs } from './attributes.js';
import { CloneFinder } from './clone-finder.js';
import { ContentSender, type SendContext } from './contents.js';
import { DataFetcher } from './data-fetcher.js';
import { ExtentReadahead } from './extent-readahead.js';
import { Namespace } from './namespace.js';
import { StreamWriter } from './stream-writer.js';

const READS_IN_FLIGHT = 64;
const DIRECTORIES_AHEAD = 128;

/** How to encode a stream. */
export interface StreamFormat {
  readonly version: number;
  readonly compressedData: boolean;
}

/** Makes the chunks of one stream: the changed inodes by number, the directories to remove, and those to finish. */
export class Sender {
  /** The inode that it has come to. */
  position = 0;
  finished = false;
  private readonly sending: SendContext;
  private readonly readahead: ExtentReadahead;
  private contents?: ContentSender;
  private toRemove?: number[];
  /** The directories before this one have been read ahead. */
  private directoriesAhead = 0;

  constructor(
    name: Uint8Array,
    after: Snapshot,
    before: Snapshot | undefined,
    cloneSources: readonly Snapshot[],
    { version, compressedData }: StreamFormat,
  ) {
    const out = new StreamWriter(version);
    const { sectorSize } = after.tree.store.volume.superblock;
    // A receiver takes the stream's own UUID for the subvolume that it is making.
    const sources = [before ?? [], cloneSources].flat().filter(({ uuid }) => !bytesEqual(uuid, after.uuid));
    this.readahead = new ExtentReadahead(before?.tree.item.top.generation ?? 0);
    this.sending = {
      out,
      before,
      after,
      changes: new Changes(before, after, this.readahead.onLeaf),
      namespace: new Namespace(out, before, after),
      clones: new CloneFinder(after, sources),
      fetcher: new DataFetcher(sectorSize),
      sectorSize,
      compressedData,
    };
    out.command(before ? Command.SNAPSHOT : Command.SUBVOL).bytes(Attribute.PATH, name);
    out.bytes(Attribute.UUID, after.uuid).u64(Attribute.CTRANSID, after.tree.item.ctransid);
    if (before) out.bytes(Attribute.CLONE_UUID, before.uuid).u64(Attribute.CLONE_CTRANSID, before.tree.item.ctransid);
  }

  /** The next chunk, all from one view. */
  *nextChunk(state: FileState, moved: boolean): Task<Uint8Array> {
    const { out, clones } = this.sending;
    // A rescue mount may lack the extent tree, and sends every byte instead.
    if (!state.services.settings.rescue) clones.resume(yield* BackrefWalker.of(state.backrefs));
    yield* this.readahead.within(state, () => this.makeChunk(state, moved));
    return out.take();
  }

  private *makeChunk(state: FileState, moved: boolean): Task<void> {
    const { out, changes, fetcher } = this.sending;
    yield* changes.within(moved, () => this.fillChunk());
    yield* fetcher.fetch(state, out.buffer, state.forest.store.fetcher.enabled ? READS_IN_FLIGHT : 1);
  }

  private *fillChunk(): Task<void> {
    const { out, changes } = this.sending;
    while (!out.full) {
      const { contents } = this;
      if (contents) {
        if (!(yield* contents.proceed())) return;
        sendAttributes(out, contents.path, contents.old, contents.file);
        this.contents = undefined;
      }
      yield* changes.skip(this.position);
      if (changes.inode === Infinity) return yield* this.finishDirectories();
      yield* this.beginInode((this.position = changes.inode));
    }
  }

  private *beginInode(id: number): Task<void> {
    const { out, before, after, namespace } = this.sending;
    let old = before && (yield* before.record(id));
    const now = yield* after.record(id);
    namespace.begin(id);
    if (old && !(now && (yield* this.canBecome(old, now)))) {
      yield* namespace.remove(old);
      old = undefined;
    }
    if (!now) return;
    if (isDirectory(now)) return yield* namespace.updateDirectory(id);
    const path = yield* namespace.updateFile(old, now);
    sendXattrs(out, path, old, now);
    if (now.type === Mode.FILE) this.contents = new ContentSender(this.sending, path, old, now);
    else sendAttributes(out, path, old, now);
  }

  /** Whether commands can turn the old inode into the new one of the same number. */
  private *canBecome(old: InodeRecord, now: InodeRecord): Task<boolean> {
    const { before, after } = this.sending;
    if (old.type !== now.type) return false;
    if (isDirectory(now)) return true;
    if (old.item.generation !== now.item.generation || old.item.rdev !== now.item.rdev) return false;
    return (
      now.type !== Mode.SYMLINK || bytesEqual(yield* (before as Snapshot).target(old.id), yield* after.target(now.id))
    );
  }

  private *finishDirectories(): Task<void> {
    const { out, before, after, namespace } = this.sending;
    const toRemove = (this.toRemove ??= yield* namespace.directoriesToRemove());
    while (toRemove.length > 0 && !out.full) yield* namespace.removeDirectory(toRemove.pop() as number);
    while (!out.full) {
      const id = namespace.touched.from(0)?.start;
      if (id === undefined) {
        out.command(Command.END);
        this.finished = true;
        return;
      }
      if (id >= this.directoriesAhead) yield* this.readDirectoriesAhead(id);
      namespace.touched.remove(id, id + 1);
      const now = yield* after.record(id);
      if (!now || !isDirectory(now)) continue;
      const found = before && (yield* before.record(id));
      const old = isDirectory(found) ? found : undefined;
      if (old && namespace.withoutInheritedXattrs.has(id)) forgetInherited(old);
      const path = (yield* namespace.place(id)).slice(0, -1);
      sendXattrs(out, path, old, now);
      sendAttributes(out, path, old, now);
    }
  }

  private *readDirectoriesAhead(first: number): Task<void> {
    const { before, after, namespace } = this.sending;
    const keys: Key[] = [];
    for (let id: number | undefined = first; id !== undefined && keys.length < DIRECTORIES_AHEAD;) {
      keys.push(inodeKey(id));
      this.directoriesAhead = ++id;
      const next = namespace.touched.from(id);
      id = next && Math.max(next.start, id);
    }
    if (!after.tree.store.fetcher.worthwhile) return;
    yield* all((before ? [before, after] : [after]).map(({ tree }) => readKeysAhead(tree, keys).wait()));
  }
}
