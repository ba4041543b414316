/** Linux's number and Node's wording for each error code. */
const SYSTEM_ERRORS = {
  EPERM: [1, 'operation not permitted'],
  ENOENT: [2, 'no such file or directory'],
  EIO: [5, 'i/o error'],
  ENXIO: [6, 'no such device or address'],
  EBADF: [9, 'bad file descriptor'],
  EAGAIN: [11, 'resource temporarily unavailable'],
  ENOMEM: [12, 'not enough memory'],
  EACCES: [13, 'permission denied'],
  EBUSY: [16, 'resource busy or locked'],
  EEXIST: [17, 'file already exists'],
  EXDEV: [18, 'cross-device link not permitted'],
  ENODEV: [19, 'no such device'],
  ENOTDIR: [20, 'not a directory'],
  EISDIR: [21, 'illegal operation on a directory'],
  EINVAL: [22, 'invalid argument'],
  ENFILE: [23, 'file table overflow'],
  EMFILE: [24, 'too many open files'],
  EFBIG: [27, 'file too large'],
  ENOSPC: [28, 'no space left on device'],
  EROFS: [30, 'read-only file system'],
  EMLINK: [31, 'too many links'],
  EPIPE: [32, 'broken pipe'],
  ERANGE: [34, 'result too large'],
  EDEADLK: [35, 'resource deadlock avoided'],
  ENAMETOOLONG: [36, 'name too long'],
  ENOTEMPTY: [39, 'directory not empty'],
  ELOOP: [40, 'too many symbolic links encountered'],
  ENODATA: [61, 'no data available'],
  EPROTO: [71, 'protocol error'],
  EOVERFLOW: [75, 'value too large for defined data type'],
  ENOTSUP: [95, 'operation not supported'],
  ECONNRESET: [104, 'connection reset by peer'],
  ENOTCONN: [107, 'socket is not connected'],
  ETIMEDOUT: [110, 'connection timed out'],
  ECONNREFUSED: [111, 'connection refused'],
  ESTALE: [116, 'stale file handle'],
  EUCLEAN: [117, 'structure needs cleaning'],
  EDQUOT: [122, 'disk quota exceeded'],
  E2BIG: [7, 'argument list too long'],
} as const;

/** What a {@link BtrfsError} may say beside its code and cause. @public */
export interface ErrorDetails {
  /** The system call that Linux would have failed in. */
  syscall?: string;
  /** The path that the call was given. */
  path?: string;
  /** The second path of a call that takes two. */
  dest?: string;
  /** The failure underneath, such as a device's own error. */
  cause?: unknown;
}

/** Every failure of this library. `code` is Linux's error code, or Node's `ERR_*` code where Node has one. @public */
export class BtrfsError extends Error {
  /** Such as `ENOENT`, `ENOSPC`, `EIO` (bad checksum or device) or `EUCLEAN` (inconsistent metadata). */
  readonly code: string;
  /** The negated Linux error number, as in Node. */
  readonly errno?: number;
  /** The cause in words, without the code, the call and the path. */
  readonly reason: string;
  /** The system call that Linux would have failed in. */
  readonly syscall?: string;
  /** The path that the call was given. */
  readonly path?: string;
  /** The second path of a call that takes two. */
  readonly dest?: string;

  constructor(code: string, reason?: string, details: ErrorDetails = {}) {
    const system = (SYSTEM_ERRORS as Record<string, readonly [number, string] | undefined>)[code];
    const { syscall, path, dest, cause } = details;
    const words = reason ?? system?.[1] ?? code;
    const paths = (path === undefined ? '' : ` '${path}'`) + (dest === undefined ? '' : ` -> '${dest}'`);
    const call = syscall === undefined ? '' : `, ${syscall}${paths}`;
    // A host has more codes than the table, and its own error brings the number.
    const host = cause as { code?: unknown; errno?: number } | undefined;
    const errno = system ? -system[0] : host?.code === code && /^E[A-Z]+$/.test(code) ? host.errno : undefined;
    super(errno ? `${code}: ${words}${call}` : words, cause === undefined ? undefined : { cause });
    this.code = code;
    this.reason = words;
    if (errno) this.errno = errno;
    if (syscall !== undefined) this.syscall = syscall;
    if (path !== undefined) this.path = path;
    if (dest !== undefined) this.dest = dest;
  }

  static {
    this.prototype.name = 'BtrfsError';
  }
}

/** The error of a cancelled call; `cause` is the signal's reason. @public */
export class AbortError extends BtrfsError {
  constructor(cause?: unknown) {
    super('ABORT_ERR', 'The operation was aborted', { cause });
  }

  static {
    this.prototype.name = 'AbortError';
  }
}

/**
 * The storage under a device has no room, as when the host's disk fills up under a sparse image. Callers get the host's
 * code. To {@link hasCode} and {@link isDamage} it is `EIO`, since making room in the volume would not help.
 */
export class StorageFullError extends BtrfsError {}

function engineCode(error: BtrfsError): string {
  return error instanceof StorageFullError ? 'EIO' : error.code;
}

/** Throws an {@link AbortError} once `signal` has fired. */
export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw new AbortError(signal.reason);
}

/** The error for metadata that contradicts itself. */
export function corrupt(reason: string): BtrfsError {
  return new BtrfsError('EUCLEAN', reason);
}

/** The engine has broken a rule of its own. That aborts the transaction, whichever call finds it. */
export class Breach extends BtrfsError {
  constructor(rule: string) {
    super('EUCLEAN', `an internal check failed: ${rule}`);
  }
}

/** Whether `error` is ours and has the given code. */
export function hasCode(error: unknown, code: string): error is BtrfsError {
  return error instanceof BtrfsError && engineCode(error) === code;
}

/** Whether `error` says that something stored is unreadable or makes no sense. */
export function isDamage(error: unknown): error is BtrfsError {
  return (
    error instanceof BtrfsError &&
    !(error instanceof Breach) &&
    ['EIO', 'EUCLEAN', 'EOVERFLOW'].includes(engineCode(error))
  );
}

/** The words of any thrown value, for use inside another message. */
export function reasonOf(error: unknown): string {
  if (error instanceof BtrfsError) return error.reason;
  return error instanceof Error ? error.message : String(error);
}

/** For a failure that is reported elsewhere, or that does no harm. */
export function ignore(): void {}
