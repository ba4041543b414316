import { followLifeline, holdLifeline, threadName } from '#platform';
import { onAbort } from '../../base/abort.js';
import { AbortError, BtrfsError } from '../../base/errors.js';
import { host, HostMessageChannel } from '../../base/host-globals.js';
import type { Job } from '../../base/job.js';
import type { Follower } from '../../platform/lifeline.js';
import { Future } from '../../task/future.js';
import type { Outgoing } from './arguments.js';
import { Inbox } from './mailbox.js';
import { type Packet, unpack } from './packet.js';
import { type Answer, type ClientMessage, GREETING, type Greeting, type Port, type ServerMessage } from './protocol.js';

/** After this many milliseconds without a sign, a blocked client looks whether its server is still there. */
const LOOK_INTERVAL = 100;
const CLOSED = 'the server has closed, or its thread has ended';

/** A call that the server has yet to answer. */
export class Call extends Future<unknown> {
  constructor(
    readonly id: number,
    readonly job: Job,
  ) {
    super();
  }
}

/** A client's line to its server. It keeps the thread alive only while an answer is due. */
export class Connection {
  /** Whether the server lends a view. */
  isView = false;
  /** Why no call can block here, if none can. */
  obstacle: 'own thread' | 'no shared memory' | 'no waiting' | undefined = undefined;
  readonly #channel: Port;
  readonly #timeout: number;
  readonly #welcomed = new Future<void>();
  readonly #calls = new Map<number, Call>();
  readonly #keepingAlive = new Set<Call>();
  readonly #atEnd: (() => void)[] = [];
  #inbox: Inbox | undefined = undefined;
  #server: Follower | undefined = undefined;
  #lastId = 0;
  #endReason: string | undefined = undefined;

  private constructor(door: Port, channel: Port, timeout: number) {
    this.#channel = channel;
    this.#timeout = timeout;
    channel.addEventListener('message', ({ data }: MessageEvent<ServerMessage>) => this.#receive(data));
    for (const port of [channel, door]) port.addEventListener('close', this.#onClose);
    this.#atEnd.push(() => door.removeEventListener('close', this.#onClose));
    channel.start();
  }

  /** Greets the server on the other end of `door`, and waits for its welcome. */
  static async open(door: Port, timeout: number): Promise<Connection> {
    if (!HostMessageChannel) throw new BtrfsError('ENOTSUP', 'this host has no MessageChannel');
    const { port1, port2 } = new HostMessageChannel();
    const connection = new Connection(door, port1, timeout);
    const giveUp = (): void => connection.#end(`nobody has called serve on the port within ${timeout} ms`, 'ETIMEDOUT');
    const timer = timeout === Infinity ? undefined : host.setTimeout(giveUp, timeout);
    try {
      const { token, transfer, release } = await holdLifeline();
      connection.#whenEnded(release);
      door.postMessage({ kind: GREETING, channel: port2, lifeline: token } satisfies Greeting, [port2, ...transfer]);
      await connection.#welcomed.toPromise();
    } catch (error) {
      connection.#onClose();
      throw error;
    } finally {
      host.clearTimeout(timer);
    }
    connection.#channel.unref?.();
    return connection;
  }

  get hasEnded(): boolean {
    return this.#endReason !== undefined;
  }

  /** Asks for an operation. A `blocking` call has ended when this returns. */
  call(name: string, { args, transfer, job }: Outgoing, blocking: boolean): Call {
    const call = new Call(++this.#lastId, job);
    const { id } = call;
    if (this.hasEnded) return (call.reject(new BtrfsError('EBADF', this.#endReason)), call);
    this.#post({ kind: 'call', id, name, args, blocking }, transfer);
    this.#calls.set(id, call);
    call.onEnd(() => {
      this.#calls.delete(id);
      this.keepAlive(call, false);
    });
    if (job.signal) call.onEnd(onAbort(job.signal, () => this.#post({ kind: 'abort', id })));
    if (blocking) this.#waitFor(call, this.#inbox as Inbox);
    else this.keepAlive(call, true);
    return call;
  }

  /** Says whether the thread is to stay alive for the answer to a call. */
  keepAlive(call: Call, keep: boolean): void {
    if (keep && call.pending) this.#keepingAlive.add(call);
    else if (!this.#keepingAlive.delete(call)) return;
    if (this.#keepingAlive.size > 0) this.#channel.ref?.();
    else this.#channel.unref?.();
  }

  /** A slow call is no silence: the server answers pings while it works. */
  #waitFor(call: Call, inbox: Inbox): void {
    // Counting the waits, unlike reading the clock, does not hold a machine's sleep against the server.
    let silence = 0;
    while (call.pending) {
      const news = inbox.wait(LOOK_INTERVAL);
      silence = news === 'silent' ? silence + LOOK_INTERVAL : 0;
      if (news === 'part') {
        const packet = inbox.take();
        if (packet) this.#settle(packet);
        if (call.pending) this.#post({ kind: 'pull' });
      } else if (news === 'ended' || (news === 'silent' && this.#server?.isCut())) this.#onClose();
      else if (silence === LOOK_INTERVAL) this.#post({ kind: 'ping' });
      else if (silence > this.#timeout) {
        this.#end(`the serving thread has been silent for ${this.#timeout} ms (timeout)`, 'ETIMEDOUT');
      }
    }
  }

  #receive(message: ServerMessage): void {
    if (message.kind === 'answer') this.#settle(message.packet);
    else if (message.kind === 'mailbox') this.#inbox = new Inbox(message.memory);
    else if (message.kind === 'welcome') this.#accept(message).catch(this.#onClose);
    else this.#onClose();
  }

  async #accept({ thread, lifeline, isView }: ServerMessage & { kind: 'welcome' }): Promise<void> {
    this.isView = isView;
    if (thread === threadName) this.obstacle = 'own thread';
    else if (!this.#inbox) this.obstacle = 'no shared memory';
    else if (!this.#inbox.canWait) this.obstacle = 'no waiting';
    this.#server = await followLifeline(lifeline, this.#onClose);
    this.#whenEnded(this.#server.stop);
    this.#welcomed.resolve();
  }

  #settle(packet: Packet): void {
    const [id, kind, content] = unpack(packet) as Answer;
    const call = this.#calls.get(id);
    if (!call) return;
    if (kind === 'value') call.resolve(content);
    else if (kind === 'progress') this.#reportProgress(call, content as { done: number; total: number });
    else call.reject(content instanceof AbortError ? new AbortError(call.job.signal?.reason) : content);
  }

  #reportProgress(call: Call, progress: { done: number; total: number }): void {
    try {
      call.job.onProgress?.(progress);
    } catch (error) {
      this.#post({ kind: 'abort', id: call.id });
      call.reject(error);
    }
  }

  #post(message: ClientMessage, transfer: Transferable[] = []): void {
    this.#channel.postMessage(message, transfer);
  }

  #whenEnded(callback: () => void): void {
    if (this.hasEnded) callback();
    else this.#atEnd.push(callback);
  }

  readonly #onClose = (): void => this.#end(CLOSED, 'EBADF');

  #end(reason: string, code: string): void {
    if (this.hasEnded) return;
    this.#endReason = reason;
    this.#post({ kind: 'leave' });
    this.#channel.close();
    for (const callback of this.#atEnd.splice(0)) callback();
    for (const waiting of [this.#welcomed, ...this.#calls.values()]) waiting.reject(new BtrfsError(code, reason));
  }
}
