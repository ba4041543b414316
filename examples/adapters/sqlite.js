// SQLite's own WebAssembly build, @sqlite.org/sqlite-wasm, on a synchronous mount.
// It takes no locks, so open each database once at a time. For WAL, first set `PRAGMA locking_mode = EXCLUSIVE`.
import { posix } from 'node:path';

/** Registers a VFS for `new sqlite3.oo1.DB({ filename, vfs: name })`. `fs` comes from `toNodeFs`. */
export function installSqliteVfs(sqlite3, fs, name = 'btrfs') {
  const { capi, wasm } = sqlite3;
  const { O_RDONLY, O_RDWR, O_CREAT } = fs.constants;
  const descriptors = new Map();
  const bytesAt = (pointer, length) => wasm.heap8u().subarray(pointer, pointer + length);
  const answer = (pointer, value, type = 'i32') => void wasm.poke(pointer, value, type);

  /** SQLite takes a result code, and no exception may pass through it. */
  const coded =
    (failure, work) =>
    (...args) => {
      try {
        return work(...args) ?? capi.SQLITE_OK;
      } catch (error) {
        return error.code === 'ENOSPC' ? capi.SQLITE_FULL : failure;
      }
    };
  const onFile = (failure, work) => coded(failure, (file, ...args) => work(descriptors.get(file), ...args));

  const io = Object.assign(new capi.sqlite3_io_methods(), { $iVersion: 1 });
  const fileMethods = {
    xRead: onFile(capi.SQLITE_IOERR_READ, (fd, pointer, length, position) => {
      const into = bytesAt(pointer, length);
      const count = fs.readSync(fd, into, 0, length, Number(position));
      into.fill(0, count);
      if (count < length) return capi.SQLITE_IOERR_SHORT_READ;
    }),
    xWrite: onFile(capi.SQLITE_IOERR_WRITE, (fd, pointer, length, position) => {
      if (fs.writeSync(fd, bytesAt(pointer, length), 0, length, Number(position)) < length) return capi.SQLITE_FULL;
    }),
    xTruncate: onFile(capi.SQLITE_IOERR_TRUNCATE, (fd, size) => fs.ftruncateSync(fd, Number(size))),
    xSync: onFile(capi.SQLITE_IOERR_FSYNC, (fd) => fs.fsyncSync(fd)),
    xFileSize: onFile(capi.SQLITE_IOERR_FSTAT, (fd, out) => answer(out, BigInt(fs.fstatSync(fd).size), 'i64')),
    xClose: onFile(capi.SQLITE_IOERR_CLOSE, (fd) => fs.closeSync(fd)),
    xLock: () => capi.SQLITE_OK,
    xUnlock: () => capi.SQLITE_OK,
    xCheckReservedLock: coded(capi.SQLITE_IOERR, (_, out) => answer(out, 0)),
    xFileControl: () => capi.SQLITE_NOTFOUND,
    xSectorSize: () => 4096,
    xDeviceCharacteristics: () => capi.SQLITE_IOCAP_POWERSAFE_OVERWRITE,
  };

  const vfsMethods = {
    xOpen: coded(capi.SQLITE_CANTOPEN, (_, pathPointer, file, flags, flagsOut) => {
      // The first member of a file points to its methods. While it is null, SQLite does not close the file.
      wasm.pokePtr(file, 0);
      const path = pathPointer ? wasm.cstrToJs(pathPointer) : `/.sqlite-${crypto.randomUUID()}`;
      const access = flags & capi.SQLITE_OPEN_READONLY ? O_RDONLY : O_RDWR;
      descriptors.set(file, fs.openSync(path, access | (flags & capi.SQLITE_OPEN_CREATE ? O_CREAT : 0)));
      wasm.pokePtr(file, io.pointer);
      if (flags & capi.SQLITE_OPEN_DELETEONCLOSE) fs.unlinkSync(path);
      if (flagsOut) answer(flagsOut, flags);
    }),
    // To delete the journal is to commit, so it is made durable whether or not SQLite asks.
    xDelete: coded(capi.SQLITE_IOERR_DELETE, (_, pathPointer) => {
      const path = wasm.cstrToJs(pathPointer);
      fs.rmSync(path, { force: true });
      const directory = fs.openSync(posix.dirname(path), O_RDONLY);
      try {
        fs.fsyncSync(directory);
      } finally {
        fs.closeSync(directory);
      }
    }),
    // `existsSync` would pass off a journal that cannot be read as none.
    xAccess: coded(capi.SQLITE_IOERR_ACCESS, (_, path, __, out) =>
      answer(out, fs.statSync(wasm.cstrToJs(path), { throwIfNoEntry: false }) ? 1 : 0),
    ),
    xFullPathname: (_, path, room, out) =>
      wasm.cstrncpy(out, path, room) < room ? capi.SQLITE_OK : capi.SQLITE_CANTOPEN,
    xGetLastError: () => 0,
  };

  const { $xRandomness, $xSleep, $xCurrentTime } = new capi.sqlite3_vfs(capi.sqlite3_vfs_find(null));
  const vfs = Object.assign(new capi.sqlite3_vfs(), { $xRandomness, $xSleep, $xCurrentTime });
  Object.assign(vfs, { $iVersion: 1, $szOsFile: capi.sqlite3_file.structInfo.sizeof, $mxPathname: 4096 });
  sqlite3.vfs.installVfs({ io: { struct: io, methods: fileMethods }, vfs: { struct: vfs, methods: vfsMethods, name } });
}
