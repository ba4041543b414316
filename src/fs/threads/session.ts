import { followLifeline, holdLifeline, threadName } from '#platform';
import { LocalBackend } from '../../api/backend/local.js';
import type { Context } from '../../api/context.js';
import { ignore } from '../../base/errors.js';
import { SharedMemory } from '../../base/host-globals.js';
import type { Task } from '../../task/task.js';
import { Incoming } from './arguments.js';
import { performLent } from './lent-operations.js';
import { MAILBOX_BYTES, Outbox } from './mailbox.js';
import { pack } from './packet.js';
import type { Answer, ClientMessage, Greeting, Port, Request, ServerMessage } from './protocol.js';

/** One client, as its server sees it. It has a backend of its own, and so descriptors of its own. */
export class Session {
  readonly #backend: LocalBackend;
  readonly #channel: Port;
  readonly #abortable = new Map<number, AbortController>();
  readonly #atEnd: (() => void)[];
  #outbox: Outbox | undefined = undefined;
  #hasEnded = false;

  constructor(context: Context, { channel, lifeline }: Greeting, onEnd: () => void) {
    this.#backend = new LocalBackend(context);
    this.#channel = channel;
    this.#atEnd = [onEnd];
    channel.addEventListener('message', ({ data }: MessageEvent<unknown>) => this.#receive(data));
    // A request that cannot be read would never be answered.
    for (const event of ['close', 'messageerror']) channel.addEventListener(event, this.end);
    channel.start();
    channel.unref?.();
    this.#welcome(lifeline).catch(this.end);
  }

  /** Fails the client's calls, and closes all that it has open. Calls that have begun still finish. */
  readonly end = (): void => {
    if (this.#hasEnded) return;
    this.#outbox?.end();
    this.#post({ kind: 'end' });
    this.#hasEnded = true;
    this.#channel.close();
    for (const controller of this.#abortable.values()) controller.abort();
    this.#cleanUp();
  };

  async #welcome(clientLifeline: unknown): Promise<void> {
    this.#atEnd.push((await followLifeline(clientLifeline, this.end)).stop);
    const { token, transfer, release } = await holdLifeline();
    this.#atEnd.push(release);
    if (this.#hasEnded) return this.#cleanUp();
    this.#shareMailbox();
    this.#post({ kind: 'welcome', thread: threadName, lifeline: token, isView: this.#backend.isView }, transfer);
  }

  #shareMailbox(): void {
    if (!SharedMemory) return;
    try {
      const memory = new SharedMemory(MAILBOX_BYTES);
      this.#post({ kind: 'mailbox', memory });
      this.#outbox = new Outbox(memory);
    } catch {
      // The client learns it from the lack of a mailbox, and refuses its blocking calls.
    }
  }

  #receive(data: unknown): void {
    if (this.#hasEnded) return;
    const message = data as ClientMessage | null | undefined;
    if (message?.kind === 'call' && Number.isSafeInteger(message.id)) this.#call(message);
    else if (message?.kind === 'abort') this.#abortable.get(message.id)?.abort();
    else if (message?.kind === 'pull') this.#outbox?.pull();
    else if (message?.kind === 'ping') this.#outbox?.showLife();
    // It leaves, or does not keep to the protocol.
    else this.end();
  }

  #call(request: Request): void {
    if (request.blocking) this.#outbox?.pull();
    this.#backend.scheduler.background(this.#serve(request), this.end);
  }

  *#serve(request: Request): Task<void> {
    const incoming = new Incoming((progress) => this.#answer(request, 'progress', progress));
    try {
      const args = incoming.accept(request.args);
      if (incoming.controller) this.#abortable.set(request.id, incoming.controller);
      this.#answer(request, 'value', yield* performLent(this.#backend, request.name, args));
    } catch (error) {
      this.#answer(request, 'failure', error);
    } finally {
      this.#abortable.delete(request.id);
      // It may have opened something for a client that has gone meanwhile.
      if (this.#hasEnded) this.#cleanUp();
    }
  }

  #answer({ id, blocking }: Request, kind: Answer[1], content: unknown): void {
    if (this.#hasEnded) return;
    const packet = pack([id, kind, content] satisfies Answer);
    if (blocking) return this.#outbox?.send(packet);
    // A copy shows the client nothing of the memory around the bytes.
    const bytes = new Uint8Array(packet.bytes);
    this.#post({ kind: 'answer', packet: { text: packet.text, bytes } }, bytes.length > 0 ? [bytes.buffer] : []);
  }

  #post(message: ServerMessage, transfer: Transferable[] = []): void {
    this.#channel.postMessage(message, transfer);
  }

  #cleanUp(): void {
    for (const callback of this.#atEnd.splice(0)) callback();
    const backend = this.#backend;
    const { scheduler, files, directories, watches } = backend;
    for (const id of [...watches.keys()]) scheduler.background(backend.perform('unwatch', [id]), ignore);
    for (const id of [...directories.keys()]) scheduler.background(backend.perform('closedir', [id]), ignore);
    for (const fd of [...files.keys()]) scheduler.background(backend.perform('close', [fd]), ignore);
  }
}
