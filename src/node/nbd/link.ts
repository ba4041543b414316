import { setTimeout as sleep } from 'node:timers/promises';
import { BtrfsError, hasCode, ignore, reasonOf } from '../../base/errors.js';
import { host } from '../../base/host-globals.js';
import { Connection, ConnectionLost, type ConnectionSettings, type NbdRequest } from './connection.js';
import type { ExportInfo } from './handshake.js';
import { Command, ExportFlag } from './protocol.js';
import { UnflushedWrites } from './unflushed-writes.js';

/** How to reach an export, and what to do when the connection is lost. */
export interface LinkSettings extends ConnectionSettings {
  readonly reconnectTimeout: number;
  readonly resendLimit: number;
}

/** A request that brings the server down each time must not be sent for ever. */
const MOST_SENDS = 3;
const FIRST_PAUSE = 20;
const LONGEST_PAUSE = 1000;
const MAY_YET_LAND = 'a write that got no answer may yet land, over a later one';

/** A time without a connection. */
interface Outage {
  readonly loss: ConnectionLost;
  /** Resolves when it is over, or when requests have waited long enough. */
  readonly patience: Promise<void>;
  /** Keeps the process alive once a request waits. */
  readonly timer: NodeJS.Timeout;
}

/** An export through one connection after another. No write that it has acknowledged is lost in silence. */
export class Link {
  readonly info: ExportInfo;
  readonly #settings: LinkSettings;
  readonly #unflushed: UnflushedWrites;
  readonly #closing = new AbortController();
  #connection: Connection;
  #outage: Outage | undefined;
  /** Why the export's contents can no longer be relied on. */
  #failure: BtrfsError | undefined;
  /** A server may drop the writes that it could not store, and then report the next flush as a success. */
  #flushFailure: BtrfsError | undefined;

  constructor(connection: Connection, settings: LinkSettings) {
    this.info = connection.info;
    this.#settings = settings;
    this.#unflushed = new UnflushedWrites(settings.resendLimit);
    this.#connection = connection;
    void this.#supervise();
  }

  get connected(): boolean {
    return !this.#outage && !this.#failure && !this.#closing.signal.aborted;
  }

  async send(request: NbdRequest): Promise<void> {
    for (let sends = 1; ; sends++) {
      if (this.#outage) {
        this.#outage.timer.ref();
        await this.#outage.patience;
      }
      if (this.#failure) throw this.#failure;
      if (this.#outage) throw this.#outage.loss;
      const connection = this.#connection;
      try {
        if (request.command === Command.FLUSH) return await this.#flush(connection, request);
        await connection.send(request);
        if (request.command === Command.WRITE && this.info.flags & ExportFlag.FLUSH) this.#unflushed.record(request);
        return;
      } catch (error) {
        if (!(error instanceof ConnectionLost)) throw error;
        // The supervisor hears of it first, and starts an outage.
        await connection.lost;
        if (error.code !== 'EIO' || sends === MOST_SENDS) throw error;
      }
    }
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await this.#connection.close();
  }

  async #flush(connection: Connection, request: NbdRequest): Promise<void> {
    const { mark } = this.#unflushed;
    try {
      await connection.send(request);
    } catch (cause) {
      if (cause instanceof ConnectionLost) throw cause;
      const code = hasCode(cause, 'ENOSPC') ? 'ENOSPC' : 'EIO';
      this.#flushFailure ??= new BtrfsError(code, `a flush failed, so writes may be lost: ${reasonOf(cause)}`, {
        cause,
      });
    }
    if (this.#flushFailure) throw this.#flushFailure;
    this.#unflushed.flushed(mark);
  }

  async #supervise(): Promise<void> {
    while (this.connected) {
      const loss = await this.#connection.lost;
      if (!this.connected) return;
      let stopWaiting = ignore;
      const patience = new Promise<void>((resolve) => (stopWaiting = resolve));
      const timer = host.setTimeout(stopWaiting, this.#settings.reconnectTimeout).unref();
      this.#outage = { loss, patience, timer };
      try {
        await this.#reconnect(loss);
      } catch (cause) {
        this.#failure = new BtrfsError('EIO', `${loss.reason}; ${reasonOf(cause)}`, { cause: loss });
      }
      this.#outage = undefined;
      host.clearTimeout(timer);
      stopWaiting();
    }
  }

  /** Tries until the server is back, and rejects if going on would not be safe. */
  async #reconnect(loss: ConnectionLost): Promise<void> {
    const { signal } = this.#closing;
    // A reset can come from the network, with the server still at work. Only a refused connection shows that it ended.
    let doubt = loss.mayStillWrite ? loss : undefined;
    for (let pause = 0; ; pause = Math.min(2 * pause || FIRST_PAUSE, LONGEST_PAUSE)) {
      if (doubt && doubt.code !== 'EIO') throw new Error(MAY_YET_LAND);
      await sleep(pause, undefined, { signal, ref: false });
      if (!this.#unflushed.complete) throw new Error('more writes were unflushed than resendLimit allows to resend');
      const connection = await Connection.open(this.#settings, signal).catch((error: unknown) => {
        if (nobodyListens(error)) doubt = undefined;
      });
      if (!connection) continue;
      try {
        if (doubt) throw new Error(MAY_YET_LAND);
        if (JSON.stringify(connection.info) !== JSON.stringify(this.info)) {
          throw new Error('the server is back with an export of another size or kind');
        }
        await this.#unflushed.resend((request) => connection.send(request));
        signal.throwIfAborted();
        this.#connection = connection;
        return;
      } catch (error) {
        await connection.close();
        if (!(error instanceof ConnectionLost)) throw error;
        if (error.mayStillWrite) doubt = error;
      }
    }
  }
}

/** An `ENOENT` of our own is a server's word that it lacks the export. */
function nobodyListens(error: unknown): boolean {
  return hasCode(error, 'ECONNREFUSED') || (hasCode(error, 'ENOENT') && !(error.cause instanceof BtrfsError));
}
