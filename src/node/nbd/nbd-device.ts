import type { ConnectionOptions } from 'node:tls';
import { BtrfsError } from '../../base/errors.js';
import { allFinished } from '../../base/promises.js';
import { alignDown, alignUp, GiB, KiB, MiB, parseSize, type Size } from '../../base/size.js';
import type { BlockDevice } from '../../device/block-device.js';
import { checkMilliseconds, checkRange } from '../../device/requests.js';
import { InFlight } from '../../task/locks.js';
import { RangeLock } from '../../task/range-lock.js';
import { Scheduler } from '../../task/scheduler.js';
import { parseNbdUrl } from './address.js';
import type { Link } from './link.js';
import { Command, CommandFlag, ExportFlag } from './protocol.js';

/** Options of {@link NbdDevice.connect}. @public */
export interface NbdOptions {
  /** Refuses writes even if the export allows them. */
  readOnly?: boolean;
  /** The milliseconds that the server may be silent while an answer is due. The default is 30,000. */
  timeout?: number;
  /** For how many milliseconds after a lost connection requests wait for a new one. The default is 5,000. */
  reconnectTimeout?: number;
  /** How many bytes of unflushed writes are kept, to be sent again after a lost connection. The default is 32 MiB. */
  resendLimit?: Size;
  /** Allows writing to a server that cannot flush, because you know that it has no volatile cache. */
  writeThrough?: boolean;
  /** For `nbds` URLs: options of `tls.connect`, such as `ca`, `cert` and `key`. */
  tls?: ConnectionOptions;
}

/** Longer requests are split. qemu-nbd moves 1 MiB requests at a sixth of the rate of these. */
const LONGEST_TRANSFER = 256 * KiB;
const LONGEST_TRIM = GiB;
const TRIMS_IN_FLIGHT = 16;

/** An export of a Network Block Device server, over TCP, a Unix socket or TLS. @public */
export class NbdDevice implements BlockDevice {
  /** In bytes. */
  readonly size: number;
  /** Whether the export is read-only, or was opened so. */
  readonly readOnly: boolean;
  readonly #link: Link;
  readonly #inFlight = new InFlight();
  readonly #blockLock = new RangeLock();
  #closed: Promise<void> | undefined;

  private constructor(
    /** What it was opened by. */
    readonly url: string,
    link: Link,
    readOnly: boolean,
  ) {
    this.#link = link;
    this.size = alignDown(link.info.size, link.info.minimumBlock);
    this.readOnly = readOnly;
  }

  /** Opens `nbd://host:port/export` or `nbd+unix:///export?socket=path`. With `nbds`, either goes through TLS. */
  static async connect(url: string | URL, options: NbdOptions = {}): Promise<NbdDevice> {
    // Loading node:tls takes time that a program with only local images should not pay.
    const [{ Connection }, { Link }] = await Promise.all([import('./connection.js'), import('./link.js')]);
    const address = parseNbdUrl(url);
    if (options.tls && !address.tls) throw new BtrfsError('EINVAL', `the option tls needs an nbds URL, not ${url}`);
    const settings = {
      address,
      tls: options.tls,
      timeout: checkMilliseconds('timeout', options.timeout ?? 30_000, 1),
      reconnectTimeout: checkMilliseconds('reconnectTimeout', options.reconnectTimeout ?? 5000, 0),
      resendLimit: parseSize(options.resendLimit ?? 32 * MiB, 'resendLimit'),
    };
    const connection = await Connection.open(settings);
    const { flags } = connection.info;
    const readOnly = Boolean(options.readOnly || flags & ExportFlag.READ_ONLY);
    if (!readOnly && !options.writeThrough && !(flags & (ExportFlag.FLUSH | ExportFlag.FORCE_UNIT_ACCESS))) {
      await connection.close();
      const wayOut = 'open it read-only, or pass writeThrough if it has no volatile cache';
      throw new BtrfsError('ENOTSUP', `${address.text} cannot flush, so no write is known to be durable: ${wayOut}`);
    }
    return new NbdDevice(address.text, new Link(connection, settings), readOnly);
  }

  /** Whether there is a connection now. A lost one is made again in the background. */
  get connected(): boolean {
    return this.#link.connected;
  }

  /** Fills `into` from `offset`. */
  read(into: Uint8Array, offset: number): Promise<void> {
    return this.#whileOpen(async () => {
      checkRange(this, 'read', offset, into.length);
      const [start, end] = this.#wholeBlocks(offset, into.length);
      if (end - start === into.length) return this.#transfer(Command.READ, into, offset);
      const blocks = new Uint8Array(end - start);
      await this.#transfer(Command.READ, blocks, start);
      into.set(blocks.subarray(offset - start, offset - start + into.length));
    });
  }

  /** Writes `data` at `offset`. A part of one of the server's blocks is read, changed and written back. */
  write(data: Uint8Array, offset: number): Promise<void> {
    return this.#whileOpen(async () => {
      this.#checkChange('write', offset, data.length);
      const [start, end] = this.#wholeBlocks(offset, data.length);
      if (end - start === data.length) return this.#transfer(Command.WRITE, data, offset);
      const claim = this.#blockLock.claim(start, end, true);
      try {
        await claim.waiting?.toPromise();
        const blocks = new Uint8Array(end - start);
        await this.#transfer(Command.READ, blocks, start);
        blocks.set(data, offset - start);
        await this.#transfer(Command.WRITE, blocks, start);
      } finally {
        this.#blockLock.release(claim);
      }
    });
  }

  /** Makes finished writes durable. Once the server has failed a flush, every later one fails. */
  flush(): Promise<void> {
    return this.#whileOpen(async () => {
      if (this.readOnly || !this.#offers(ExportFlag.FLUSH)) return;
      await this.#link.send({ command: Command.FLUSH, offset: 0, length: 0 });
    });
  }

  /** Trims the range, if the server can. */
  discard(offset: number, length: number): Promise<void> {
    return this.#whileOpen(async () => {
      this.#checkChange('discard', offset, length);
      if (!this.#offers(ExportFlag.TRIM)) return;
      const { minimumBlock, maximumPayload } = this.#link.info;
      // The protocol lets a trim be longer than the largest payload, but some servers refuse that.
      const step = alignDown(Math.min(maximumPayload, LONGEST_TRIM), minimumBlock);
      const end = alignDown(offset + length, minimumBlock);
      for (let at = alignUp(offset, minimumBlock); at < end;) {
        const parts: Promise<void>[] = [];
        for (; at < end && parts.length < TRIMS_IN_FLIGHT; at += step) {
          parts.push(this.#link.send({ command: Command.TRIM, offset: at, length: Math.min(step, end - at) }));
        }
        await allFinished(parts);
      }
    });
  }

  /** Waits for requests in flight and disconnects. It does not flush. */
  close(): Promise<void> {
    return (this.#closed ??= new Scheduler().run(this.#inFlight.awaitIdle()).then(() => this.#link.close()));
  }

  /** The same as {@link NbdDevice.close}. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #offers(flag: number): boolean {
    return (this.#link.info.flags & flag) !== 0;
  }

  #checkChange(verb: string, offset: number, length: number): void {
    if (this.readOnly) throw new BtrfsError('EROFS', `cannot ${verb}: ${this.url} is read-only`);
    checkRange(this, verb, offset, length);
  }

  #wholeBlocks(offset: number, length: number): [number, number] {
    const { minimumBlock } = this.#link.info;
    return [alignDown(offset, minimumBlock), alignUp(offset + length, minimumBlock)];
  }

  #transfer(command: number, whole: Uint8Array, offset: number): Promise<void> {
    const { minimumBlock, maximumPayload } = this.#link.info;
    const step = alignDown(Math.min(maximumPayload, LONGEST_TRANSFER), minimumBlock);
    const forced =
      command === Command.WRITE && !this.#offers(ExportFlag.FLUSH) && this.#offers(ExportFlag.FORCE_UNIT_ACCESS);
    const flags = forced ? CommandFlag.FORCE_UNIT_ACCESS : 0;
    const parts: Promise<void>[] = [];
    for (let at = 0; at < whole.length; at += step) {
      const bytes = whole.subarray(at, at + step);
      parts.push(this.#link.send({ command, flags, offset: offset + at, length: bytes.length, bytes }));
    }
    return allFinished(parts);
  }

  async #whileOpen(work: () => Promise<void>): Promise<void> {
    if (this.#closed) throw new BtrfsError('EBADF', `${this.url} is closed`);
    this.#inFlight.enter();
    try {
      await work();
    } finally {
      this.#inFlight.leave();
    }
  }
}
