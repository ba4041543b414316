// What a `node:fs` has, as lists of names. Run as a program, it prints those of the host's that ours lacks.
import host from 'node:fs';
import { createMemoryVolume, toNodeFs } from '../../dist/fs/index.js';

/** Public members, inherited ones too, each with the kind of thing that it is. */
function membersOf(object) {
  const members = new Set();
  for (let at = object; at && at !== Object.prototype; at = Object.getPrototypeOf(at)) {
    for (const key of Reflect.ownKeys(at)) {
      if (typeof key === 'symbol' && ![Symbol.asyncIterator, Symbol.dispose, Symbol.asyncDispose].includes(key))
        continue;
      const { value } = Object.getOwnPropertyDescriptor(at, key);
      if (!/^(_|constructor$)/.test(String(key))) members.add(String(key) + (typeof value === 'function' ? '()' : ''));
    }
  }
  return [...members];
}

async function surfaceOf(fs, top) {
  const file = `${top}/file`;
  fs.writeFileSync(file, '');
  const open = {
    Dir: fs.opendirSync(top),
    FileHandle: await fs.promises.open(file),
    FSWatcher: fs.watch(top),
    ReadStream: fs.createReadStream(file),
    WriteStream: fs.createWriteStream(file),
  };
  const objects = {
    ...open,
    fs: { ...fs },
    promises: { ...fs.promises },
    constants: fs.constants,
    realpath: { ...fs.realpath },
    realpathSync: { ...fs.realpathSync },
    Stats: fs.statSync(file),
    BigIntStats: fs.statSync(file, { bigint: true }),
    StatFs: fs.statfsSync(top),
    Dirent: fs.readdirSync(top, { withFileTypes: true })[0],
    StatWatcher: fs.watchFile(file, () => {}),
    Utf8Stream: fs.Utf8Stream && new fs.Utf8Stream({ dest: file, sync: true }),
    temporary: await fs.promises.mkdtempDisposable?.(`${top}/a`),
    temporarySync: fs.mkdtempDisposableSync?.(`${top}/b`),
  };
  const names = Object.entries(objects).flatMap(([name, object]) => membersOf(object).map((key) => `${name}.${key}`));
  for (const thing of Object.values(open)) await thing.close();
  fs.unwatchFile(file);
  return names;
}

const ours = await surfaceOf(toNodeFs(createMemoryVolume()), '.');
const theirs = await surfaceOf(host, process.argv[2]);
console.log(JSON.stringify({ compared: theirs.length, missing: theirs.filter((name) => !ours.includes(name)) }));
