import { BtrfsError } from '../base/errors.js';
import { preallocate, punchHole } from '../files/data/allocate.js';
import { inspectFile, readData } from '../files/data/read.js';
import { seekInFile } from '../files/data/seek.js';
import { truncateFile } from '../files/data/truncate.js';
import { writeData } from '../files/data/write.js';
import { type Inode, loadOpenInode } from '../files/inode.js';
import type { OpenMode } from '../files/open.js';
import type { InodeId } from '../files/open-files.js';
import type { FileState, Writer } from '../files/state.js';
import { call, type Context } from './context.js';
import { type Stats, statsOf } from './stats.js';

/** An open file. @public */
export class FileHandle {
  private closed = false;

  /** @internal */
  constructor(
    private readonly context: Context,
    private readonly id: InodeId,
    private readonly mode: OpenMode,
  ) {}

  /** Reads from a position in the file. */
  async read(
    buffer: Uint8Array,
    offset: number,
    length: number,
    position: number,
  ): Promise<{ bytesRead: number; buffer: Uint8Array }> {
    const data = await call('read', undefined, () =>
      readData(this.context.access, this.find, position, length, (count) => buffer.subarray(offset, offset + count)),
    );
    return { bytesRead: data.length, buffer };
  }

  /** Writes at a position in the file. */
  async write(
    buffer: Uint8Array,
    offset: number,
    length: number,
    position: number,
  ): Promise<{ bytesWritten: number; buffer: Uint8Array }> {
    const data = buffer.subarray(offset, offset + length);
    await this.change('write', (writer, inode) =>
      writeData(writer, inode, this.mode.append ? inode.size : position, data),
    );
    return { bytesWritten: length, buffer };
  }

  /** Sets the size. */
  truncate(size = 0): Promise<void> {
    return this.change('ftruncate', (writer, inode) => truncateFile(writer, inode, size));
  }

  /** Gives a range space of its own. */
  allocate(offset: number, length: number, options: { keepSize?: boolean } = {}): Promise<void> {
    return this.change('fallocate', (writer, inode) =>
      preallocate(writer, inode, offset, length, options.keepSize ?? false),
    );
  }

  /** Frees a range, which then reads as zeros. */
  punchHole(offset: number, length: number): Promise<void> {
    return this.change('fallocate', (writer, inode) => punchHole(writer, inode, offset, length));
  }

  /** Finds the next data or hole. */
  seek(offset: number, whence: 'data' | 'hole'): Promise<number> {
    return call('lseek', undefined, () =>
      inspectFile(this.context.access, this.find, 0, Infinity, (inode) => seekInFile(inode, offset, whence)),
    );
  }

  /** The file's attributes. */
  stat(): Promise<Stats> {
    return call('fstat', undefined, () => inspectFile(this.context.access, this.find, 0, Infinity, statsOf));
  }

  /** Makes the file durable. */
  sync(): Promise<void> {
    return call('fsync', undefined, () => this.context.mount.syncFile(this.context.access, this.id));
  }

  /** Closes the file. */
  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    await this.context.mount.closeFile(this.id);
  }

  private readonly find = (state: FileState): Promise<Inode> => {
    if (this.closed) throw new BtrfsError('EBADF', 'file closed');
    return loadOpenInode(state, this.id);
  };

  private change(syscall: string, work: (writer: Writer, inode: Inode) => Promise<void>): Promise<void> {
    return call(syscall, undefined, () =>
      this.context.access.write(async (writer) => {
        if (!this.mode.write) throw new BtrfsError('EBADF', 'the file is not open for writing');
        const inode = await this.find(writer.state);
        inode.requireChangeable();
        await work(writer, inode);
      }),
    );
  }
}
