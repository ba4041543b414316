// just-bash on any mount, view or transaction: `new Bash({ fs: justBashFs(files), cwd: '/' })`.
import { posix } from 'node:path';

const kindOf = (entry) => ({
  isFile: entry.isFile(),
  isDirectory: entry.isDirectory(),
  isSymbolicLink: entry.isSymbolicLink(),
});
const statOf = (stats) => {
  const { mode, size, mtime, dev, ino } = stats;
  return { ...kindOf(stats), mode: mode & 0o7777, size, mtime, dev, ino };
};

/** `files` as just-bash's `IFileSystem`. */
export function justBashFs(files) {
  const same = ['mkdir', 'readdir', 'chmod', 'symlink', 'link', 'readlink', 'realpath', 'utimes'];
  // Its commands count on a write to make the directories above the file.
  const writer = (call) => async (path, data, options) => {
    if (path === '/dev/null') return;
    await files.mkdir(posix.dirname(path), { recursive: true });
    await files[call](path, data, options);
  };

  return {
    ...Object.fromEntries(same.map((call) => [call, (...args) => files[call](...args)])),
    readFile: (path, options) => files.readFile(path, (options?.encoding ?? options) || 'utf8'),
    readFileBuffer: (path) => files.readFile(path),
    writeFile: writer('writeFile'),
    appendFile: writer('appendFile'),
    createExclusive: (path, { mode, directory }) =>
      directory ? files.mkdir(path, { mode }) : files.writeFile(path, '', { mode, flag: 'wx' }),
    exists: (path) => files.stat(path).then(Boolean, () => false),
    stat: (path) => files.stat(path).then(statOf),
    lstat: (path) => files.lstat(path).then(statOf),
    readdirWithFileTypes: async (path) =>
      (await files.readdir(path, { withFileTypes: true })).map((entry) => ({ name: entry.name, ...kindOf(entry) })),
    // `rmdir` comes here too.
    rm: (path, options) =>
      files.rm(path, options).catch((error) => {
        if (error.code !== 'ERR_FS_EISDIR') throw error;
        return files.rmdir(path);
      }),
    cp: (from, to, options) => files.cp(from, to, { ...options, verbatimSymlinks: true }),
    mv: (from, to) => files.rename(from, to),
    resolvePath: (base, path) => posix.resolve(base, path),
    // It must not block, and may be empty.
    getAllPaths: () => [],
  };
}
