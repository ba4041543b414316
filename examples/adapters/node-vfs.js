// A synchronous mount under Node's own `node:fs`, `require` and `import`. It needs `node --experimental-vfs`.
// Node does not pass `fsync` on to a provider: for durability, call `sync()` on the volume.
import { promisify } from 'node:util';
import { VirtualProvider } from 'node:vfs';

const PATH_CALLS = `access appendFile chmod chown copyFile lchown link lstat lutimes mkdir readdir readFile readlink
  realpath rename rmdir stat symlink unlink utimes writeFile`.split(/\s+/);
/** The methods of Node's handles, and the calls on descriptors that they stand for. */
const HANDLE_CALLS = {
  ...{ read: 'read', write: 'write', readv: 'readv', writev: 'writev', close: 'close', stat: 'fstat' },
  ...{ readFile: 'readFile', writeFile: 'writeFile', appendFile: 'appendFile', truncate: 'ftruncate' },
  ...{ chmod: 'fchmod', chown: 'fchown', utimes: 'futimes', sync: 'fsync', datasync: 'fdatasync' },
};

function handleOf(fs, fd) {
  // Node sets `position` for a stream that starts in the middle of a file.
  const handle = { position: null };
  for (const [method, call] of Object.entries(HANDLE_CALLS)) {
    handle[method] = (...args) => promisify(fs[call])(fd, ...args);
    handle[`${method}Sync`] = (...args) => fs[`${call}Sync`](fd, ...args);
  }
  handle.writeSync = (bytes, offset, length, position) => {
    const count = fs.writeSync(fd, bytes, offset, length, position ?? handle.position);
    if (handle.position !== null) handle.position += count;
    return count;
  };
  return handle;
}

/** A provider for `vfs.create(provider).mount()`. `fs` comes from `toNodeFs`. */
export function vfsProvider(fs) {
  const provider = Object.defineProperty(new VirtualProvider(), 'supportsSymlinks', { value: true });
  for (const call of PATH_CALLS) {
    provider[call] = (...args) => fs.promises[call](...args);
    provider[`${call}Sync`] = fs[`${call}Sync`];
  }
  provider.open = async (...args) => handleOf(fs, await promisify(fs.open)(...args));
  provider.openSync = (...args) => handleOf(fs, fs.openSync(...args));
  return provider;
}
