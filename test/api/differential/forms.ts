// The callback and blocking calls of a `node:fs`, behind the promise calls that the random calls are written for.

const ON_PATHS =
  `access appendFile chmod chown copyFile cp lchown link lstat lutimes mkdir readdir readFile readlink rename rm
  rmdir stat symlink truncate unlink utimes writeFile`.split(/\s+/);
const ON_DESCRIPTORS = { close: 'close', stat: 'fstat', sync: 'fsync', truncate: 'ftruncate', readFile: 'readFile' };

export const FORMS = ['promise', 'callback', 'Sync'];

const DRIVERS = {
  callback: (owner, name, ...args) =>
    new Promise((resolve, reject) => owner[name](...args, (error, value) => (error ? reject(error) : resolve(value)))),
  Sync: async (owner, name, ...args) => owner[`${name}Sync`](...args),
};

/** `files`, with the calls that `fs` has made in one of its forms. */
export function inForm(form, fs, files) {
  if (form === 'promise') return files;
  const drive = DRIVERS[form];
  const handleOf = (fd) => {
    const handle = { fd };
    for (const [name, call] of Object.entries(ON_DESCRIPTORS)) handle[name] = (...args) => drive(fs, call, fd, ...args);
    for (const name of ['read', 'readv', 'write', 'writev']) {
      handle[name] = async (data, ...args) => ({ count: await drive(fs, name, fd, data, ...args), data });
    }
    return handle;
  };
  async function* entriesOf(directory) {
    try {
      for (let entry; (entry = await drive(directory, 'read'));) yield entry;
    } finally {
      await drive(directory, 'close');
    }
  }
  return {
    ...files,
    ...Object.fromEntries(ON_PATHS.map((name) => [name, (...args) => drive(fs, name, ...args)])),
    realpath: (path) => drive({ native: fs.realpath.native, nativeSync: fs.realpathSync.native }, 'native', path),
    open: async (path, flags) => handleOf(await drive(fs, 'open', path, flags)),
    opendir: async (path, options) => entriesOf(await drive(fs, 'opendir', path, options)),
    openHandle: files.open,
  };
}
