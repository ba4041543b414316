import { bytesEqual } from '../base/bytes.js';
import { AbortError, BtrfsError, ignore, reasonOf, throwIfAborted } from '../base/errors.js';
import { host, type Timer } from '../base/host-globals.js';
import { KiB } from '../base/size.js';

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

/** `fetch` drops these when a redirect leads to another origin, and so must we when we go there directly. */
const CREDENTIAL_HEADERS = ['Authorization', 'Proxy-Authorization', 'Cookie', 'Host'];
const SIGNED_QUERY = /[?&][^=&]*(?:sig|token|auth|key|expir)/i;
/** The first ranges that a mount reads hold the partition table and the superblock, which every commit changes. */
const SAMPLE_COUNT = 8;
const SAMPLE_SIZE = 128 * KiB;

/** A failure that another try may not meet. `code` is the error's if none is left. */
class Setback extends Error {
  constructor(
    message: string,
    readonly code = 'EIO',
  ) {
    super(message);
  }
}

/** One try. Its signal fires when `alive` has not been called for too long. */
interface Attempt {
  readonly signal: AbortSignal;
  alive(): void;
}

/** A range that has arrived, and the URL that it came from after all redirects. */
interface Received {
  readonly source: URL;
  readonly length: number;
  /** Of the whole file. */
  readonly size: number;
  /** Its `ETag`, or else its `Last-Modified`. */
  readonly validator: string | null;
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
  /** Where redirects have led. Requests go there directly until one fails. */
  #target: URL | undefined;
  /** The validator of each location that is known to have the image. Mirrors of one file differ in theirs. */
  readonly #validators = new Map<string, string | null>();
  /** Bytes by their offset, to compare another mirror with. */
  readonly #samples = new Map<number, Uint8Array>();
  /** The time before which the server wants no request. */
  #retryAt = 0;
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
      at += await this.#withRetries((url, attempt) => this.#read(url, bytes.subarray(at - start), at, attempt));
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

  async #withRetries(request: (url: URL, attempt: Attempt) => Promise<number>): Promise<number> {
    const { retries, timeout } = this.#settings;
    for (let tries = 0, url = this.#target ?? this.#url; ; url = this.#url) {
      await this.#awaitRetryTime();
      let silent = false;
      try {
        return await this.#timed(timeout, (attempt) => {
          attempt.signal.addEventListener('abort', () => (silent = true));
          return request(url, attempt);
        });
      } catch (cause) {
        this.check();
        if (url === this.#target) this.#target = undefined;
        // The mirror may be gone, or its signature may have expired. Asking for another is not counted as a try.
        if (url !== this.#url) continue;
        if (cause instanceof BtrfsError) throw cause;
        if (++tries > retries) {
          const why = silent ? `the server was silent for ${timeout} ms` : describe(cause);
          const code = silent ? 'ETIMEDOUT' : cause instanceof Setback ? cause.code : 'EIO';
          throw new BtrfsError(code, `cannot read ${this.name} (try ${tries}): ${why}`, { cause });
        }
        if (this.#retryAt <= host.date()) await this.#pause(Math.min(FIRST_PAUSE * 2 ** (tries - 1), LONGEST_PAUSE));
      }
    }
  }

  /** Waits as long as a `Retry-After` has asked, or fails at once if that is too long. */
  async #awaitRetryTime(): Promise<void> {
    for (let left; (left = this.#retryAt - host.date()) > 0; await this.#pause(left)) {
      if (left <= Math.max(this.#settings.timeout, LONGEST_PAUSE)) continue;
      const wish = `the server wants no request for ${Math.ceil(left / 1000)} seconds (Retry-After)`;
      throw new BtrfsError('EIO', `cannot read ${this.name}: ${wish}, which is longer than timeout`);
    }
  }

  async #pause(milliseconds: number): Promise<void> {
    await this.#timed(milliseconds, ({ signal }) => new Promise((wake) => (signal.onabort = wake)));
  }

  /** Runs `work` with a signal that fires when it has not called `alive` for so long, or at {@link HttpRanges.stop}. */
  async #timed<T>(patience: number, work: (attempt: Attempt) => Promise<T>): Promise<T> {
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
      return await work({ signal: wait.signal, alive });
    } finally {
      host.clearTimeout(timer);
      this.#waits.delete(wait);
    }
  }

  /** Reads a range of the version that was opened. Gives the number of bytes that it put into `into`. */
  async #read(url: URL, into: Uint8Array, start: number, attempt: Attempt): Promise<number> {
    const received = await this.#request(url, into, start, attempt);
    const { source, size, validator, length } = received;
    if (this.size === Infinity) this.size = size;
    else if (!this.#validators.has(locationOf(source))) await this.#requireSameImage(received, attempt);
    this.#validators.set(locationOf(source), validator);
    if (source.href !== this.#url.href) this.#target ??= source;
    if (this.#samples.size < SAMPLE_COUNT) {
      this.#samples.set(start, into.slice(0, Math.min(length, SAMPLE_SIZE)));
    }
    return length;
  }

  /** Refuses a new mirror unless it has the size and either a validator or the sampled bytes of the known ones. */
  async #requireSameImage({ source, size, validator }: Received, attempt: Attempt): Promise<void> {
    const sameValidator = validator !== null && [...this.#validators.values()].includes(validator);
    if (size === this.size && sameValidator) return;
    if (size !== this.size || this.#samples.size === 0) throw this.#otherImage();
    for (const [start, sample] of this.#samples) {
      const bytes = new Uint8Array(sample.length);
      for (let at = 0; at < bytes.length;) {
        const received = await this.#request(source, bytes.subarray(at), start + at, attempt);
        if (received.validator !== validator) throw this.#otherImage();
        at += received.length;
      }
      if (!bytesEqual(bytes, sample)) throw this.#otherImage();
    }
  }

  /** One range request. */
  async #request(url: URL, into: Uint8Array, start: number, { signal, alive }: Attempt): Promise<Received> {
    const response = await this.#send(url, 'GET', `${start}-${Math.min(start + into.length, this.size) - 1}`, signal);
    const source = response.redirected ? new URL(response.url) : url;
    const reader = response.body?.getReader();
    try {
      if (response.status !== 206 || !reader) throw this.#refusal(response, source);
      const received = await this.#examine(response, source, start, into.length, signal);
      const { length } = received;
      let filled = 0;
      for (let part = await reader.read(); !part.done; part = await reader.read()) {
        if (filled + part.value.length > length) throw this.#violation('it sent more bytes than it announced');
        into.set(part.value, filled);
        filled += part.value.length;
        this.bytes += part.value.length;
        alive();
      }
      if (filled < length) throw new Setback('the response was cut short');
      return received;
    } finally {
      // Or a server that ignores ranges would go on sending the whole image.
      reader?.cancel().catch(ignore);
    }
  }

  #send(url: URL, method: string, range: string, signal: AbortSignal): Promise<Response> {
    const headers = new Headers(this.#headers);
    if (url.origin !== this.#url.origin) for (const name of CREDENTIAL_HEADERS) headers.delete(name);
    headers.set('Range', `bytes=${range}`);
    this.requests++;
    // A browser's cache would hide a change, and makes requests for one URL wait for each other.
    return fetch(url, { cache: 'no-store', ...this.#settings.init, method, headers, signal });
  }

  /** Checks that a partial response is what was asked for, of the same file as its source had before. */
  async #examine(
    { headers, type }: Response,
    source: URL,
    start: number,
    most: number,
    signal: AbortSignal,
  ): Promise<Received> {
    const range = /^bytes (\d+)-(\d+)\/(?:(\d+)|\*)$/i.exec(headers.get('Content-Range') ?? '');
    // Another origin's Content-Range is hidden unless the server exposes it.
    if (!range && (type !== 'cors' || headers.has('Content-Range'))) {
      throw this.#violation('its Content-Range does not give the range and the size');
    }
    if (range && Number(range[1]) !== start) throw this.#violation(`it sent ${range[0]} for a request from ${start}`);
    let size = Number(range?.[3] ?? this.size);
    if (size === Infinity) size = await this.#askSize(source, signal);
    const length = range ? Number(range[2]) + 1 - start : Math.min(most, size - start);

    const validator = headers.get('ETag') ?? headers.get('Last-Modified');
    const known = this.#validators.get(locationOf(source));
    if (known !== undefined && (validator !== known || size !== this.size)) throw this.#changed();
    const fits = Number.isSafeInteger(size) && length > 0 && length <= Math.min(most, size - start);
    if (!fits) throw this.#violation(`it announced ${length} of ${size} bytes for a request of ${most} at ${start}`);
    if ((headers.get('Content-Encoding') ?? 'identity') !== 'identity') throw this.#violation('it compresses ranges');
    return { source, size, validator, length };
  }

  async #askSize(url: URL, signal: AbortSignal): Promise<number> {
    // Only with a range does `fetch` ask for no compression, which would change the length.
    const response = await this.#send(url, 'HEAD', '0-', signal);
    if (!response.ok) throw this.#refusal(response, url);
    return Number(response.headers.get('Content-Length'));
  }

  #refusal({ status, statusText, headers, redirected }: Response, source: URL): Error {
    const answer = `the server answered ${status} ${statusText}`.trim();
    if (PASSING_STATUSES.includes(status)) {
      const secondsOrDate = headers.get('Retry-After') ?? '0';
      const seconds = Number(secondsOrDate);
      const retryAt = seconds >= 0 ? host.date() + 1000 * seconds : Date.parse(secondsOrDate);
      if (retryAt > this.#retryAt) this.#retryAt = retryAt;
      return new Setback(answer);
    }
    const isOpen = this.size !== Infinity;
    if (status === 416) {
      if (!isOpen) return new BtrfsError('EINVAL', `${this.name} is empty`);
      return this.#validators.has(locationOf(source)) ? this.#changed() : this.#otherImage();
    }
    // The next redirect may lead to a better mirror.
    if (isOpen && redirected) return new Setback(answer, STATUS_CODES[status]);
    if (status === 200) {
      return new BtrfsError('ENOTSUP', `the server of ${this.name} ignores range requests: download the image instead`);
    }
    return new BtrfsError(STATUS_CODES[status] ?? 'EIO', `cannot read ${this.name}: ${answer}`);
  }

  #otherImage(): Setback {
    return new Setback('it now leads to an image that has changed since it was opened: open it again', 'ESTALE');
  }

  #changed(): BtrfsError {
    this.stop(new BtrfsError('ESTALE', `${this.name} has changed on the server since it was opened: open it again`));
    return this.#failure!;
  }

  #violation(what: string): BtrfsError {
    return new BtrfsError('EPROTO', `the server of ${this.name} gets range requests wrong: ${what}`);
  }
}

/** Tells mirrors apart. A query may choose one, but a signed query differs from one redirect to the next. */
function locationOf({ origin, pathname, search }: URL): string {
  return origin + pathname + (SIGNED_QUERY.test(search) ? '' : search);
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
