import { allocateBytes } from '#platform';
import { BtrfsError } from '../base/errors.js';
import { decodeText, encodeText } from '../base/text.js';
import { makeLink, makeNode, makeSymlink } from '../files/create.js';
import { inspectFile, readData } from '../files/data/read.js';
import { reflinkRange, type SharedRange } from '../files/data/reflink.js';
import { truncateFile } from '../files/data/truncate.js';
import { listEntries } from '../files/directory.js';
import type { Inode } from '../files/inode.js';
import { changesOnOpen, cloneFile, openExisting, openFile, writeFile } from '../files/open.js';
import type { InodeId } from '../files/open-files.js';
import { type Follow, readSymlink, resolve, resolveInode } from '../files/paths.js';
import { removeDirectory, unlink } from '../files/remove.js';
import { rename } from '../files/rename.js';
import type { FileState, Writer } from '../files/state.js';
import { EntryType } from '../format/dir-item.js';
import { Mode } from '../format/inode-item.js';
import { type Path, toBytes, toOpenMode, toPath } from './arguments.js';
import { bindContext, call, type Context } from './context.js';
import { FileHandle } from './file-handle.js';
import { type Stats, statsOf } from './stats.js';
import { type Subvolumes, subvolumesOf } from './subvolumes.js';

const READING = toOpenMode('r');
const REPLACING = toOpenMode('w');

/** The files of a volume. @public */
export class Files {
  /** Subvolumes and snapshots. */
  readonly subvolumes: Subvolumes;
  readonly #context: Context;

  /** @internal */
  constructor(context: Context) {
    this.#context = context;
    this.subvolumes = subvolumesOf(context);
    bindContext(this, context);
  }

  /** The contents of a file. */
  async readFile(given: Path, encoding?: 'utf8'): Promise<Uint8Array | string> {
    const path = toPath(given);
    const find = (state: FileState): Promise<Inode> => openExisting(state, path, READING);
    const data = await call('open', path, () => readData(this.#context.access, find, 0, Infinity, allocateBytes));
    return encoding ? decodeText(data) : data;
  }

  /** Replaces the contents of a file. */
  async writeFile(path: Path, data: string | Uint8Array): Promise<void> {
    await this.#change('open', path, (writer, text) => writeFile(writer, text, toBytes(data), REPLACING, 0o666));
  }

  /** Opens a file. */
  async open(path: Path, flags = 'r'): Promise<FileHandle> {
    const mode = toOpenMode(flags);
    const retain = ({ identity }: Inode): InodeId => {
      this.#context.mount.openFiles.retain(identity);
      return identity;
    };
    const id = await (changesOnOpen(mode)
      ? this.#change('open', path, async (writer, text) => retain(await openFile(writer, text, mode, 0o666)))
      : this.#inspect('open', path, async (state, text) => retain(await openExisting(state, text, mode))));
    return new FileHandle(this.#context, id, mode);
  }

  /** Makes a directory. */
  async mkdir(path: Path): Promise<void> {
    await this.#change('mkdir', path, (writer, text) => makeNode(writer, text, Mode.DIRECTORY | 0o777));
  }

  /** The names in a directory. */
  readdir(path: Path): Promise<string[]> {
    return this.#inspect('scandir', path, async (state, text) => {
      const { subvolume, id, type } = await resolve(state, text);
      if (type !== EntryType.DIRECTORY) throw new BtrfsError('ENOTDIR');
      return (await listEntries(subvolume.tree, id)).map(({ name }) => name).sort();
    });
  }

  /** The attributes of a file. */
  stat(path: Path): Promise<Stats> {
    return this.#stat('stat', path, 'follow');
  }

  /** The attributes of a file or a symlink. */
  lstat(path: Path): Promise<Stats> {
    return this.#stat('lstat', path, 'slashed');
  }

  /** The target of a symlink. */
  readlink(path: Path): Promise<string> {
    return this.#inspect('readlink', path, async (state, text) =>
      decodeText(await readSymlink(await resolve(state, text, 'slashed'))),
    );
  }

  /** Makes a symlink. */
  async symlink(target: Path, path: Path): Promise<void> {
    await this.#change('symlink', path, (writer, text) => makeSymlink(writer, text, encodeText(toPath(target))));
  }

  /** Makes a hard link. */
  link(existing: Path, path: Path): Promise<void> {
    return this.#change('link', existing, (writer, text) => makeLink(writer, text, toPath(path)));
  }

  /** Moves a name. */
  rename(from: Path, to: Path): Promise<void> {
    return this.#change('rename', from, (writer, text) => rename(writer, text, toPath(to)));
  }

  /** Removes a name. */
  unlink(path: Path): Promise<void> {
    return this.#change('unlink', path, unlink);
  }

  /** Removes an empty directory. */
  rmdir(path: Path): Promise<void> {
    return this.#change('rmdir', path, removeDirectory);
  }

  /** Sets the size of a file. */
  truncate(path: Path, size = 0): Promise<void> {
    return this.#change('open', path, async (writer, text) =>
      truncateFile(writer, await openFile(writer, text, toOpenMode('r+'), 0), size),
    );
  }

  /** Makes a file, or a range of one, share the extents of another. */
  reflink(source: Path, target: Path, range?: SharedRange): Promise<void> {
    return this.#change('reflink', source, async (writer, text) => {
      const from = await resolveInode(writer.state, text);
      if (!range) return void (await cloneFile(writer, from, toPath(target), REPLACING, from.item.mode));
      const to = await resolveInode(writer.state, toPath(target));
      await reflinkRange(writer, from, to.is(from) ? from : to, range);
    });
  }

  async #stat(syscall: string, given: Path, follow: Follow): Promise<Stats> {
    const path = toPath(given);
    const find = (state: FileState): Promise<Inode> => resolveInode(state, path, follow);
    return call(syscall, path, () => inspectFile(this.#context.access, find, 0, Infinity, statsOf));
  }

  async #inspect<T>(syscall: string, given: Path, work: (state: FileState, path: string) => Promise<T>): Promise<T> {
    const path = toPath(given);
    return call(syscall, path, () => this.#context.access.read((state) => work(state, path)));
  }

  async #change<T>(syscall: string, given: Path, work: (writer: Writer, path: string) => Promise<T>): Promise<T> {
    const path = toPath(given);
    return call(syscall, path, () => this.#context.access.write((writer) => work(writer, path)));
  }
}
