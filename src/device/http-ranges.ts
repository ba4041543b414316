import { AbortError, BtrfsError, reasonOf, throwIfAborted } from '../base/errors.js';
import { host, type Timer } from '../base/host-globals.js';
import { ignore } from '../base/promises.js';

/** How to ask for an image. */
export interface RangeSettings {
  readonly init: RequestInit;
  readonly retries: number;
  /** The milliseconds of silence after which a request is given up. */
  readonly timeout: number;
}

const FIRST_PAUSE = 100;
const LONGEST_PAUSE = 10_000;
const PASSING_STATUSES = [408, 429, 500, 502, 503, 504];
const STATUS_CODES: Record<number, string | undefined> = { 401: 'EACCES', 403: 'EACCES', 404: 'ENOENT', 410: 'ENOENT' };

/** A failure that another try may not meet. */
class Setback extends Error {
  constructor(
    message: string,
    readonly retryAfter = 0,
  ) {
    super(message);
  }
}

/** The byte ranges of one version of a remote file. */
export class HttpRanges {
  /** Known after the first {@link HttpRanges.fetch}. */
  size = Infinity;
  requests = 0;
  bytes = 0;
  /** The URL without what may be secret: a password or a signature. */
  readonly name: string;
  readonly #url: URL;
  readonly #headers: Headers;
  readonly #settings: RangeSettings;
  /** Each ends a request or a pause. */
  readonly #waits = new Set<AbortController>();
  #version: string | undefined;
  #failure: BtrfsError | undefined;

  constructor(location: string | URL, settings: RangeSettings) {
    const url = (this.#url = parseUrl(location));
    this.name = url.origin + url.pathname;
    this.#settings = settings;
    try {
      this.#headers = new Headers(settings.init.headers);
      // `fetch` refuses a URL that holds these.
      if (url.username || url.password) this.#headers.set('Authorization', basicAuthorization(url));
    } catch (cause) {
      throw new BtrfsError('EINVAL', `the headers or the password for ${this.name} are malformed`, { cause });
    }
    url.username = url.password = '';
    throwIfAborted(settings.init.signal ?? undefined);
    settings.init.signal?.addEventListener('abort', this.#onAbort);
  }

  /** Throws if no request can succeed any more. */
  check(): void {
    if (this.#failure) throw this.#failure;
  }

  /** The bytes from `start` to `end`, or to the end of the file. */
  async fetch(start: number, end: number): Promise<Uint8Array> {
    const bytes = new Uint8Array(end - start);
    // A server may send less than it was asked for.
    for (let at = start; at < Math.min(end, this.size);) {
      at += await this.#withRetries((signal, alive) => this.#request(bytes.subarray(at - start), at, signal, alive));
    }
    return bytes.subarray(0, Math.min(end, this.size) - start);
  }

  /** Fails every request, now and later. */
  stop(failure: BtrfsError): void {
    this.#failure ??= failure;
    this.#settings.init.signal?.removeEventListener('abort', this.#onAbort);
    for (const wait of this.#waits) wait.abort();
  }

  readonly #onAbort = (): void => this.stop(new AbortError(this.#settings.init.signal?.reason));

  async #withRetries(attempt: (signal: AbortSignal, alive: () => void) => Promise<number>): Promise<number> {
    const { retries, timeout } = this.#settings;
    for (let tries = 1; ; tries++) {
      let silent = false;
      try {
        return await this.#timed(timeout, (signal, alive) => {
          signal.addEventListener('abort', () => (silent = true));
          return attempt(signal, alive);
        });
      } catch (cause) {
        this.check();
        if (cause instanceof BtrfsError) throw cause;
        if (tries > retries) {
          const why = silent ? `the server was silent for ${timeout} ms` : describe(cause);
          throw new BtrfsError(silent ? 'ETIMEDOUT' : 'EIO', `cannot read ${this.name} (try ${tries}): ${why}`, {
            cause,
          });
        }
        const pause = Math.max(FIRST_PAUSE * 2 ** (tries - 1), cause instanceof Setback ? cause.retryAfter : 0);
        await this.#timed(Math.min(pause, LONGEST_PAUSE), (signal) => new Promise((wake) => (signal.onabort = wake)));
      }
    }
  }

  /** Runs `work` with a signal that fires when it has not called `alive` for so long, or at {@link HttpRanges.stop}. */
  async #timed<T>(patience: number, work: (signal: AbortSignal, alive: () => void) => Promise<T>): Promise<T> {
    this.check();
    const wait = new AbortController();
    let timer: Timer | undefined;
    const alive = (): void => {
      host.clearTimeout(timer);
      timer = host.setTimeout(() => wait.abort(), patience);
    };
    alive();
    this.#waits.add(wait);
    try {
      return await work(wait.signal, alive);
    } finally {
      host.clearTimeout(timer);
      this.#waits.delete(wait);
    }
  }

  /** One range request. Gives the number of bytes that it put into `into`. */
  async #request(into: Uint8Array, start: number, signal: AbortSignal, alive: () => void): Promise<number> {
    const response = await this.#send('GET', `${start}-${Math.min(start + into.length, this.size) - 1}`, signal);
    const reader = response.body?.getReader();
    try {
      if (response.status !== 206 || !reader) throw this.#refusal(response);
      const length = await this.#examine(response, start, into.length, signal);
      let filled = 0;
      for (let part = await reader.read(); !part.done; part = await reader.read()) {
        if (filled + part.value.length > length) throw this.#violation('it sent more bytes than it announced');
        into.set(part.value, filled);
        filled += part.value.length;
        this.bytes += part.value.length;
        alive();
      }
      if (filled < length) throw new Setback('the response was cut short');
      return length;
    } finally {
      // Or a server that ignores ranges would go on sending the whole image.
      reader?.cancel().catch(ignore);
    }
  }

  #send(method: string, range: string, signal: AbortSignal): Promise<Response> {
    const headers = new Headers(this.#headers);
    headers.set('Range', `bytes=${range}`);
    this.requests++;
    // A browser's cache would hide a change, and makes requests for one URL wait for each other.
    return fetch(this.#url, { cache: 'no-store', ...this.#settings.init, method, headers, signal });
  }

  /** Checks that a partial response is what was asked for, of the same file as before. Gives its length. */
  async #examine({ headers, type }: Response, start: number, most: number, signal: AbortSignal): Promise<number> {
    const range = /^bytes (\d+)-(\d+)\/(?:(\d+)|\*)$/i.exec(headers.get('Content-Range') ?? '');
    // Another origin's Content-Range is hidden unless the server exposes it.
    if (!range && (type !== 'cors' || headers.has('Content-Range'))) {
      throw this.#violation('its Content-Range does not give the range and the size');
    }
    if (range && Number(range[1]) !== start) throw this.#violation(`it sent ${range[0]} for a request from ${start}`);
    let size = Number(range?.[3] ?? this.size);
    if (size === Infinity) size = await this.#askSize(signal);
    const length = range ? Number(range[2]) + 1 - start : Math.min(most, size - start);

    const version = `${size} ${headers.get('ETag') ?? headers.get('Last-Modified')}`;
    if (version !== (this.#version ??= version)) throw this.#changed();
    const fits = Number.isSafeInteger(size) && length > 0 && length <= Math.min(most, size - start);
    if (!fits) throw this.#violation(`it announced ${length} of ${size} bytes for a request of ${most} at ${start}`);
    if ((headers.get('Content-Encoding') ?? 'identity') !== 'identity') throw this.#violation('it compresses ranges');
    this.size = size;
    return length;
  }

  async #askSize(signal: AbortSignal): Promise<number> {
    // Only with a range does `fetch` ask for no compression, which would change the length.
    const response = await this.#send('HEAD', '0-', signal);
    if (!response.ok) throw this.#refusal(response);
    return Number(response.headers.get('Content-Length'));
  }

  #refusal({ status, statusText, headers }: Response): Error {
    const answer = `the server answered ${status} ${statusText}`.trim();
    if (PASSING_STATUSES.includes(status)) {
      const secondsOrDate = headers.get('Retry-After') ?? '0';
      const seconds = Number(secondsOrDate);
      return new Setback(answer, seconds >= 0 ? 1000 * seconds : Date.parse(secondsOrDate) - host.date() || 0);
    }
    if (status === 416) return this.#version ? this.#changed() : new BtrfsError('EINVAL', `${this.name} is empty`);
    if (status === 200) {
      return new BtrfsError('ENOTSUP', `the server of ${this.name} ignores range requests: download the image instead`);
    }
    return new BtrfsError(STATUS_CODES[status] ?? 'EIO', `cannot read ${this.name}: ${answer}`);
  }

  #changed(): BtrfsError {
    this.stop(new BtrfsError('ESTALE', `${this.name} has changed on the server since it was opened: open it again`));
    return this.#failure!;
  }

  #violation(what: string): BtrfsError {
    return new BtrfsError('EPROTO', `the server of ${this.name} gets range requests wrong: ${what}`);
  }
}

function parseUrl(location: string | URL): URL {
  try {
    const url = new URL(location, globalThis.location?.href);
    if (url.protocol === 'http:' || url.protocol === 'https:') return url;
  } catch {
    // The same error serves.
  }
  // In text that cannot be parsed, there is no telling where a password or a signature ends.
  const shown = /[@?#]/.test(String(location)) ? 'the location' : `'${location}'`;
  throw new BtrfsError('EINVAL', `${shown} is not an http or https URL`);
}

function basicAuthorization({ username, password }: URL): string {
  const bytes = new TextEncoder().encode(decodeURIComponent(`${username}:${password}`));
  return `Basic ${btoa(String.fromCharCode(...bytes))}`;
}

/** Node's `fetch` keeps the reason in the cause. A browser gives none, and CORS is the usual one. */
function describe(error: unknown): string {
  if (!(error instanceof TypeError)) return reasonOf(error);
  if (error.cause) return reasonOf(error.cause) || error.message;
  return `${error.message} (the server is unreachable, or does not allow this origin by CORS)`;
}
