import type { OpfsCall, OpfsChannel, OpfsResult } from './opfs-file.js';

/** The worker's answer to a call. Not every browser can clone a `DOMException`. */
export interface OpfsReply {
  id: number;
  result?: OpfsResult;
  failure?: { name: string; message: string };
}

/** An `OpfsFile` in a worker of its own, for a thread that cannot have one. */
export class OpfsProxy implements OpfsChannel {
  // Bundlers look for exactly this form.
  readonly #worker = new Worker(new URL('./opfs-worker.js', import.meta.url), { type: 'module' });
  readonly #pending = new Map<number, { resolve(result: OpfsResult): void; reject(error: unknown): void }>();
  #lastId = 0;
  #death: Error | undefined;

  constructor() {
    this.#worker.onmessage = ({ data: { id, result, failure } }: MessageEvent<OpfsReply>) => {
      const caller = this.#pending.get(id);
      this.#pending.delete(id);
      if (failure) caller?.reject(new DOMException(failure.message, failure.name));
      else caller?.resolve(result);
    };
    this.#worker.onmessageerror = () => this.#die('its answer could not be read');
    this.#worker.onerror = (event) => {
      event.preventDefault();
      this.#die(event.message || 'its script could not be loaded');
    };
  }

  call(call: OpfsCall): Promise<OpfsResult> {
    return new Promise((resolve, reject) => {
      if (this.#death) return reject(this.#death);
      // Posting a view would copy the whole of its buffer.
      const isView = call.kind === 'write' && call.data.length < call.data.buffer.byteLength;
      this.#worker.postMessage([++this.#lastId, isView ? { ...call, data: new Uint8Array(call.data) } : call]);
      this.#pending.set(this.#lastId, { resolve, reject });
    });
  }

  end(): void {
    this.#worker.terminate();
  }

  #die(reason: string): void {
    this.#death = new Error(`the worker that holds the file failed: ${reason}`);
    this.end();
    for (const { reject } of this.#pending.values()) reject(this.#death);
    this.#pending.clear();
  }
}
