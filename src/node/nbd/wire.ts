import { once } from 'node:events';
import { connect, type NetConnectOpts, type Socket } from 'node:net';
import { connect as connectTls, type ConnectionOptions } from 'node:tls';
import { ignore } from '../../base/errors.js';
import { KiB } from '../../base/size.js';

const STAGING_SIZE = 64 * KiB;
const KEEP_ALIVE_DELAY = 30_000;
const NOTHING = new Uint8Array(0);

/** A socket whose bytes go to whichever buffer is expecting them. It keeps no process alive. */
export class Wire {
  /** Called when any bytes arrive. */
  onActivity: () => void = ignore;
  /** Called once, when the socket is gone and has let go of every buffer. */
  onEnd: (cause: unknown) => void = ignore;
  #socket: Socket;
  readonly #staging = Buffer.allocUnsafe(STAGING_SIZE);
  #target: Uint8Array = NOTHING;
  #filled = 0;
  #onFilled: () => void = ignore;
  /** Bytes that came between two steps of the handshake, when nobody was expecting them. */
  #early: Uint8Array = NOTHING;
  #ended = false;

  constructor(endpoint: NetConnectOpts) {
    const onread = {
      buffer: () => this.#nextBuffer(),
      callback: (length: number, buffer: Uint8Array) => {
        this.#arrived(buffer.subarray(0, length), buffer !== this.#staging);
        return true;
      },
    };
    const tuning = { noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_DELAY };
    this.#socket = this.#watch(connect({ ...endpoint, ...tuning, onread }));
  }

  get ended(): boolean {
    return this.#ended;
  }

  /** Calls `onFilled` once the next bytes have filled `target`, which must not be empty. */
  expect(target: Uint8Array, onFilled: () => void): void {
    this.#target = target;
    this.#filled = 0;
    this.#onFilled = onFilled;
    const early = this.#early;
    if (early.length === 0) return;
    this.#early = NOTHING;
    this.#arrived(early, false);
  }

  /** Sends without a copy, so the buffers must stay as they are until the server has answered. */
  send(header: Uint8Array, payload?: Uint8Array): void {
    const socket = this.#socket;
    socket.cork();
    socket.write(header);
    if (payload) socket.write(payload);
    socket.uncork();
  }

  async startTls(options: ConnectionOptions): Promise<void> {
    // They would pass for bytes that came under TLS.
    if (this.#early.length > 0) throw new Error('the server sent plain bytes after agreeing to TLS');
    this.#socket = this.#watch(connectTls({ ...options, socket: this.#socket }));
    this.#socket.on('data', (bytes) => this.#arrived(bytes, false));
    await once(this.#socket, 'secureConnect');
  }

  /** Sends a last message, and lets the server hang up. */
  finish(message: Uint8Array): void {
    this.#socket.end(message);
  }

  destroy(cause: unknown): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#socket.destroy();
    this.#target = NOTHING;
    this.onEnd(cause);
  }

  #watch(socket: Socket): Socket {
    const hungUp = (): void => this.destroy(new Error('the server closed the connection'));
    socket.on('error', (error) => this.destroy(error));
    // For a host with several addresses, Node makes a new handle for each try, and forgets the `unref`.
    socket.on('connect', () => socket.unref());
    return socket.on('end', hungUp).on('close', hungUp).unref();
  }

  /** The kernel writes the rest of a large reply straight into the caller's buffer. */
  #nextBuffer(): Uint8Array {
    const missing = this.#target.length - this.#filled;
    return missing >= STAGING_SIZE && this.#filled > 0 ? this.#target.subarray(this.#filled) : this.#staging;
  }

  #arrived(bytes: Uint8Array, inPlace: boolean): void {
    this.onActivity();
    for (let at = 0; at < bytes.length && !this.#ended;) {
      if (this.#target === NOTHING) {
        this.#early = Buffer.concat([this.#early, bytes.subarray(at)]);
        if (this.#early.length > STAGING_SIZE) this.destroy(new Error('the server sent bytes that nobody asked for'));
        return;
      }
      const length = Math.min(bytes.length - at, this.#target.length - this.#filled);
      if (!inPlace) this.#target.set(bytes.subarray(at, at + length), this.#filled);
      at += length;
      this.#filled += length;
      if (this.#filled < this.#target.length) return;
      this.#target = NOTHING;
      this.#onFilled();
    }
  }
}
