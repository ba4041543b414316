import { BtrfsError } from '../base/errors.js';
import { host } from '../base/host-globals.js';

/** What only a dedicated worker can have of a file, and TypeScript's DOM library therefore lacks. */
interface SyncAccessHandle {
  read(into: Uint8Array, options: { at: number }): number;
  write(data: Uint8Array, options: { at: number }): number;
  getSize(): number;
  truncate(size: number): void;
  flush(): void;
  close(): void;
}

type WorkerFileHandle = FileSystemFileHandle & { createSyncAccessHandle(): Promise<SyncAccessHandle> };

/** One call on an {@link OpfsFile}, in a form that can cross threads. */
export type OpfsCall =
  | { kind: 'open'; path: string }
  | { kind: 'read'; offset: number; length: number }
  | { kind: 'write'; offset: number; data: Uint8Array }
  | { kind: 'truncate'; size: number }
  | { kind: 'flush' | 'close' };

/** The size for `open`, and the bytes for `read`. */
export type OpfsResult = number | Uint8Array | void;

/** A file that is open for writing, on this thread or another. It fails with the browser's own errors. */
export interface OpfsChannel {
  call(call: OpfsCall): Promise<OpfsResult>;
  /** Frees what the channel itself holds. */
  end?(): void;
}

/** After a reload, the page before may hold its lock for a moment longer. */
const LOCK_PAUSES = [20, 40, 80, 160, 320];
const LOCKED = 'NoModificationAllowedError';

/** The directory of `path` in the origin's private file system, and the last name. */
export async function locate(path: string, create: boolean): Promise<[FileSystemDirectoryHandle, string]> {
  if (!globalThis.navigator?.storage?.getDirectory) {
    throw new BtrfsError(
      'ENOTSUP',
      'there is no origin private file system here: it needs a browser and HTTPS or localhost',
    );
  }
  const names = typeof path === 'string' ? path.split('/').filter(Boolean) : [];
  const last = names.pop();
  if (last === undefined) throw new BtrfsError('EINVAL', `'${path}' is not the path of a file`);
  let directory = await navigator.storage.getDirectory();
  for (const name of names) directory = await directory.getDirectoryHandle(name, { create });
  return [directory, last];
}

/** The file at `path`, which must exist. */
export async function findFile(path: string): Promise<FileSystemFileHandle> {
  const [directory, name] = await locate(path, false);
  return directory.getFileHandle(name);
}

/** A file under its exclusive lock. It works only in a dedicated worker. */
export class OpfsFile implements OpfsChannel {
  #handle!: SyncAccessHandle;

  /** Whether this thread can have one. */
  static get available(): boolean {
    return 'createSyncAccessHandle' in FileSystemFileHandle.prototype;
  }

  async call(call: OpfsCall): Promise<OpfsResult> {
    switch (call.kind) {
      case 'open':
        this.#handle = await lock((await findFile(call.path)) as WorkerFileHandle);
        return this.#handle.getSize();
      case 'read':
        return this.transfer('read', new Uint8Array(call.length), call.offset);
      case 'write':
        return void this.transfer('write', call.data, call.offset);
      case 'truncate':
        return this.truncate(call.size);
      default:
        return this.#handle[call.kind]();
    }
  }

  truncate(size: number): void {
    this.#handle.truncate(size);
  }

  flush(): void {
    this.#handle.flush();
  }

  transfer(verb: 'read' | 'write', bytes: Uint8Array, offset: number): Uint8Array {
    for (let done = 0; done < bytes.length;) {
      const count = this.#handle[verb](bytes.subarray(done), { at: offset + done });
      if (!(count > 0 && count <= bytes.length - done)) throw new Error(`the ${verb} stopped at ${offset + done}`);
      done += count;
    }
    return bytes;
  }
}

async function lock(file: WorkerFileHandle): Promise<SyncAccessHandle> {
  for (let tries = 0; ; tries++) {
    try {
      return await file.createSyncAccessHandle();
    } catch (error) {
      const { name, message } = error as Error;
      // The second is Safari's word for it.
      if (name !== LOCKED && name !== 'InvalidStateError') throw error;
      if (tries === LOCK_PAUSES.length) throw new DOMException(message, LOCKED);
      await new Promise<void>((wake) => host.setTimeout(wake, LOCK_PAUSES[tries]));
    }
  }
}
