import type { ConnectionOptions } from 'node:tls';
import { yieldToEventLoop } from '#platform';
import { BtrfsError, ignore, reasonOf } from '../../base/errors.js';
import { host } from '../../base/host-globals.js';
import { DEVICE_SECTOR } from '../../device/requests.js';
import { hostCode } from '../host-error.js';
import type { NbdAddress } from './address.js';
import { type ExportInfo, negotiate } from './handshake.js';
import { Prompter } from './prompter.js';
import {
  Command,
  ERROR_CODES,
  REPLY_MAGIC,
  REPLY_SIZE,
  REQUEST_MAGIC,
  REQUEST_SIZE,
  SHUTTING_DOWN,
} from './protocol.js';
import { Wire } from './wire.js';

/** One command for the server. */
export interface NbdRequest {
  readonly command: number;
  readonly flags?: number;
  readonly offset: number;
  readonly length: number;
  /** What a write sends, or a read fills. */
  readonly bytes?: Uint8Array;
}

/** How to reach an export. */
export interface ConnectionSettings {
  readonly address: NbdAddress;
  readonly tls?: ConnectionOptions;
  /** The milliseconds of silence after which the server counts as gone. */
  readonly timeout: number;
}

interface Pending {
  readonly request: NbdRequest;
  resolve(): void;
  reject(error: unknown): void;
}

/** Why the requests on a connection got no answer. */
export class ConnectionLost extends BtrfsError {
  /** @param mayStillWrite - A write or a trim got no answer: a server that is alive may yet carry it out. */
  constructor(
    code: string,
    reason: string,
    readonly mayStillWrite: boolean,
    cause: unknown,
  ) {
    super(code, reason, { cause });
  }
}

/** A connection after its handshake: any number of requests in flight, answered in any order. */
export class Connection {
  /** Resolves when the connection has ended, for whatever reason. */
  readonly lost: Promise<ConnectionLost>;
  readonly #pending = new Map<number, Pending>();
  readonly #reply = Buffer.alloc(REPLY_SIZE);
  /** Keeps the process alive while an answer is due. */
  readonly #watchdog: NodeJS.Timeout;
  readonly #prompter: Prompter | undefined;
  readonly #prompt: NbdRequest;
  /** Pending requests, prompts aside. */
  #due = 0;
  #arrivals = 0;
  #lastCookie = 0;
  #loss: ConnectionLost | undefined;
  /** Once the server has said that it is shutting down: the requests that it refused or never got. */
  #turnedAway: Pending[] | undefined;
  #saidGoodbye = false;

  private constructor(
    private readonly wire: Wire,
    readonly info: ExportInfo,
    private readonly settings: ConnectionSettings,
  ) {
    this.#watchdog = host.setTimeout(() => this.#checkSilence(), settings.timeout).unref();
    const length = Math.max(info.minimumBlock, Math.min(DEVICE_SECTOR, info.maximumPayload));
    this.#prompt = { command: Command.READ, offset: 0, length, bytes: new Uint8Array(length) };
    if ('port' in settings.address.endpoint)
      this.#prompter = new Prompter(() => void this.send(this.#prompt).catch(ignore));
    this.lost = new Promise((resolve) => (wire.onEnd = (cause) => resolve(this.#end(cause))));
    wire.onActivity = () => {
      this.#arrivals++;
      this.#watchdog.refresh();
    };
    this.#expectReply();
  }

  /** Connects and negotiates. An attempt in the `background` keeps no process alive, and ends with its signal. */
  static async open(settings: ConnectionSettings, background?: AbortSignal): Promise<Connection> {
    const { address, tls, timeout } = settings;
    const wire = new Wire(address.endpoint);
    const ended = new Promise<never>((_, reject) => (wire.onEnd = reject));
    const timer = host.setTimeout(() => wire.destroy(silence(timeout)), timeout);
    const abandon = (): void => wire.destroy(background?.reason);
    background?.addEventListener('abort', abandon);
    if (background) timer.unref();
    try {
      const info = await Promise.race([negotiate(wire, address, tls), ended]);
      if (wire.ended) await ended;
      return new Connection(wire, info, settings);
    } catch (cause) {
      wire.destroy(cause);
      // OpenSSL has codes of its own.
      const code = /^E[A-Z]+$/.exec(hostCode(cause) ?? '')?.[0] ?? 'EIO';
      throw new BtrfsError(code, `cannot open ${address.text}: ${describe(cause)}`, { cause });
    } finally {
      host.clearTimeout(timer);
      background?.removeEventListener('abort', abandon);
    }
  }

  /** Rejects with the server's error, or with a {@link ConnectionLost}. */
  send(request: NbdRequest): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#loss) return reject(this.#loss);
      if (this.#turnedAway) return void this.#turnedAway.push({ request, resolve, reject });
      const cookie = (this.#lastCookie = (this.#lastCookie + 1) >>> 0);
      if (this.#pending.size === 0) this.#watchdog.refresh().ref();
      if (request !== this.#prompt) this.#due++;
      this.#prompter?.cancel();
      this.#pending.set(cookie, { request, resolve, reject });
      this.wire.send(encodeRequest(request, cookie), request.command === Command.WRITE ? request.bytes : undefined);
    });
  }

  /** Says goodbye, and waits a moment for the server to let go of the export. */
  async close(): Promise<void> {
    if (this.#loss) return;
    if (!this.#saidGoodbye) this.wire.finish(encodeRequest({ command: Command.DISCONNECT, offset: 0, length: 0 }, 0));
    this.#saidGoodbye = true;
    const timer = host.setTimeout(() => this.wire.destroy(new Error('it was closed')), 1000);
    await this.lost;
    host.clearTimeout(timer);
  }

  #expectReply(): void {
    this.wire.expect(this.#reply, this.#onReply);
  }

  readonly #onReply = (): void => {
    const reply = this.#reply;
    const [error, cookie] = [reply.readUInt32BE(4), reply.readUInt32BE(12)];
    const pending = this.#pending.get(cookie);
    if (reply.readUInt32BE(0) !== REPLY_MAGIC || reply.readUInt32BE(8) !== 0 || !pending) {
      return this.wire.destroy(new BtrfsError('EPROTO', "the server's reply is malformed"));
    }
    const { command, bytes } = pending.request;
    if (error !== 0 || command !== Command.READ) this.#settle(cookie, pending, error);
    else this.wire.expect(bytes!, () => this.#settle(cookie, pending, 0));
  };

  #settle(cookie: number, pending: Pending, error: number): void {
    this.#pending.delete(cookie);
    if (this.#pending.size === 0) this.#watchdog.unref();
    const isPrompt = pending.request === this.#prompt;
    if (!isPrompt) this.#due--;
    this.#prompter?.replied(isPrompt, this.#due > 0);
    this.#expectReply();
    if (error === SHUTTING_DOWN) (this.#turnedAway ??= []).push(pending);
    // The protocol demands a soft disconnect. Waiting for the other answers leaves no write in doubt.
    if (this.#turnedAway && this.#pending.size === 0) void this.close();
    if (error === SHUTTING_DOWN) return;
    if (error === 0) return pending.resolve();
    const code = ERROR_CODES[error];
    const reason = `${this.settings.address.text} answered with ${code ?? `error ${error}`}`;
    pending.reject(new BtrfsError(code ?? 'EIO', reason));
  }

  #checkSilence(): void {
    const arrivals = this.#arrivals;
    if (this.#pending.size === 0) return;
    // If this thread was busy, the answer may be waiting in the socket.
    void yieldToEventLoop().then(
      () => this.#arrivals === arrivals && this.wire.destroy(silence(this.settings.timeout)),
    );
  }

  #end(cause: unknown): ConnectionLost {
    host.clearTimeout(this.#watchdog);
    this.#prompter?.cancel();
    const unanswered = [...this.#pending.values()];
    this.#pending.clear();
    const code = hostCode(cause);
    const weGaveUp = code === 'ETIMEDOUT' || code === 'EPROTO';
    const changing = unanswered.some(
      ({ request }) => request.command === Command.WRITE || request.command === Command.TRIM,
    );
    const why = this.#turnedAway && !weGaveUp ? 'the server is shutting down' : describe(cause);
    const reason = `the connection to ${this.settings.address.text} is lost: ${why}`;
    const loss = (this.#loss = new ConnectionLost(weGaveUp ? code : 'EIO', reason, changing, cause));
    for (const { reject } of [...unanswered, ...(this.#turnedAway ?? [])]) reject(loss);
    return loss;
  }
}

function silence(timeout: number): BtrfsError {
  return new BtrfsError('ETIMEDOUT', `the server was silent for ${timeout} ms`);
}

/** A host with several addresses fails with an error that has only a code. */
function describe(cause: unknown): string {
  return reasonOf(cause).trim() || (hostCode(cause) ?? 'no reason is known');
}

function encodeRequest({ command, flags = 0, offset, length }: NbdRequest, cookie: number): Buffer {
  const header = Buffer.allocUnsafe(REQUEST_SIZE);
  header.writeUInt32BE(REQUEST_MAGIC, 0);
  header.writeUInt16BE(flags, 4);
  header.writeUInt16BE(command, 6);
  header.writeUInt32BE(0, 8);
  header.writeUInt32BE(cookie, 12);
  header.writeUInt32BE(Math.floor(offset / 2 ** 32), 16);
  header.writeUInt32BE(offset >>> 0, 20);
  header.writeUInt32BE(length, 24);
  return header;
}
