import { hostStreams } from '#platform';
import { type Path, toEncodingOptions, toPath } from '../arguments/values.js';
import type { Backend } from '../backend/backend.js';
import { FileHandle } from '../composed/file-handle.js';
import type { FileStreamOptions } from '../composed/streams.js';

type StreamOptions = FileStreamOptions & { fd?: unknown; fs?: object | null };

/**
 * Node's `ReadStream` or `WriteStream`, on the callback calls of `fs`. Like Node's it works without `new`, and on an
 * object that inherits from it, which graceful-fs relies on.
 */
export function streamClass(
  name: 'ReadStream' | 'WriteStream',
  fs: object,
  backend: Backend,
): (path: Path, options?: StreamOptions) => object {
  const HostStream = hostStreams[name];
  function Stream(this: unknown, path: Path, given?: StreamOptions): object {
    const options = toEncodingOptions(given);
    if (options.fd instanceof FileHandle) {
      FileHandle.descriptorOf(options.fd).requireUsableIn(backend);
      return options.fd[`create${name}`](options);
    }
    const stream = (this instanceof HostStream ? this : Object.create(HostStream.prototype as object)) as object;
    // The host would read a URL as a path of its own system.
    HostStream.call(stream, path instanceof URL ? toPath(path) : path, { ...options, fs: options.fs ?? fs });
    return stream;
  }
  Stream.prototype = HostStream.prototype as object;
  return Object.defineProperty(Stream, 'name', { value: name });
}
