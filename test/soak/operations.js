// The operations that workloads are made of. To add one, add a row to OPERATIONS.
//
// `plan(pick)` chooses arguments from the volume's present state, and gives a step, or nothing if there is no target:
//   run(fs, context)  does it, the same way each time. `context.durable()` says that all earlier steps now are.
//   job(fs, context)  in place of `run`, for a row of JOBS
//   durable           everything is durable when it resolves
//   syncs             the id of the one inode that is durable when it resolves
//   inSteps           a crash may leave it half done; with `replaces`, a file may be cut short meanwhile
//   inPlace           it overwrites committed data, so that it can outlast earlier steps
// `outside` keeps an operation out of user transactions.

import { JOBS, streamOf } from '../../dist/testing/simulation/jobs.js';

const SECTOR = 4096;

async function withFile(fs, path, flags, work) {
  const handle = await fs.open(path, flags);
  try {
    return await work(handle);
  } finally {
    await handle.close();
  }
}

/** An operation on an existing file. */
const onFile = (weight, plan, rest) => ({
  weight,
  ...rest,
  plan(pick) {
    const file = pick.inode('file');
    return file && { target: file.path, ...plan(pick, file) };
  },
});

const throughHandle = (weight, plan) =>
  onFile(weight, (pick, file) => {
    const work = plan(pick, file);
    const inPlace = file.nodatacow;
    return { inPlace, inSteps: inPlace || pick.tight, run: (fs) => withFile(fs, file.path, 'r+', work) };
  });

/** An operation that makes a name. */
const making = (weight, plan, rest) => ({
  weight,
  ...rest,
  plan(pick) {
    const target = pick.newPath();
    const step = plan(pick, target);
    return step && { target, ...step };
  },
});

/** An operation on the volume as a whole. */
const onVolume = (weight, plan) => ({ weight, outside: true, plan });

function writeFile(pick, path) {
  const data = pick.data();
  return { inSteps: pick.tight, replaces: true, run: (fs) => fs.writeFile(path, data) };
}

function transaction(pick, commits) {
  const inner = Array.from({ length: 1 + pick.below(6) }, () => pick.step({ inside: true }));
  return {
    target: inner.map(({ name }) => name).join(' + '),
    durable: commits,
    async run(fs, context) {
      const tx = await fs.begin();
      context.durable();
      try {
        for (const step of inner) await context.attempt(() => step.run(tx, context));
        if (commits) await tx.commit();
      } finally {
        await tx[Symbol.asyncDispose]();
      }
    },
  };
}

export const OPERATIONS = {
  create: making(12, writeFile),
  replace: onFile(4, (pick, file) => writeFile(pick, file.path)),
  write: throughHandle(8, (pick, file) => {
    const [data, position] = [pick.data(), pick.offset(file)];
    return (handle) => handle.write(data, 0, data.length, position);
  }),
  append: throughHandle(4, (pick, file) => {
    const data = pick.data();
    return (handle) => handle.write(data, 0, data.length, file.data.length);
  }),
  truncate: throughHandle(3, (pick, file) => {
    const size = pick.offset(file);
    return (handle) => handle.truncate(size);
  }),
  allocate: throughHandle(2, (pick, file) => {
    const range = [pick.offset(file), 1 + pick.below(8 * SECTOR), { keepSize: pick.chance(0.5) }];
    return (handle) => handle.allocate(...range);
  }),
  punchHole: throughHandle(2, (pick, file) => {
    const range = [pick.offset(file), 1 + pick.below(4 * SECTOR)];
    return (handle) => handle.punchHole(...range);
  }),
  zeroRange: throughHandle(1, (pick, file) => {
    const range = [pick.offset(file), 1 + pick.below(4 * SECTOR), { keepSize: pick.chance(0.5) }];
    return (handle) => handle.zeroRange(...range);
  }),
  nodatacow: making(1, (pick, path) => {
    const data = pick.data();
    const run = async (fs) => {
      await fs.writeFile(path, '', { flag: 'wx' });
      await fs.setFlags(path, { nodatacow: true });
      await fs.appendFile(path, data);
    };
    return { inSteps: true, replaces: true, run };
  }),
  dedupe: onFile(1, (pick, file) => {
    const twin = [...pick.state.values()].find(({ path, data }) => path !== file.path && data.equals(file.data));
    return { run: (fs) => fs.dedupe(file.path, (twin ?? file).path) };
  }),
  chmod: onFile(1, (pick, file) => {
    const mode = 0o600 | pick.below(0o100);
    return { run: (fs) => fs.chmod(file.path, mode) };
  }),
  chown: onFile(0.5, (pick, file) => {
    const owner = pick.below(1000);
    return { run: (fs) => fs.chown(file.path, owner, owner) };
  }),
  setxattr: onFile(2, (pick, file) => {
    const [name, value] = [`user.${pick.one('xyz')}`, pick.data(900)];
    return { run: (fs) => fs.setxattr(file.path, name, value) };
  }),
  removexattr: onFile(1, (_, file) => {
    const name = /user\.\w/.exec(file.attributes)?.[0] ?? 'user.x';
    return { run: (fs) => fs.removexattr(file.path, name) };
  }),
  writeEncoded: onFile(1, (pick, file) => {
    const to = pick.inode('file');
    const position = pick.below(1 + to.data.length / SECTOR) * SECTOR;
    const run = async (fs) => {
      const encoded = await withFile(fs, file.path, 'r', (handle) => handle.readEncoded(0));
      if (encoded) await withFile(fs, to.path, 'r+', (handle) => handle.writeEncoded(encoded, position));
    };
    return { inPlace: to.nodatacow, inSteps: to.nodatacow || pick.tight, run };
  }),
  mknod: making(0.3, (_, path) => ({ run: (fs) => fs.mknod(path, 0o010644) })),
  reflink: onFile(3, (pick, file) => {
    const to = pick.newPath();
    return { inSteps: pick.tight, replaces: true, run: (fs) => fs.reflink(file.path, to) };
  }),
  reflinkRange: onFile(2, (pick, file) => {
    const to = pick.inode('file');
    const sector = ({ data }) => pick.below(1 + data.length / SECTOR) * SECTOR;
    const range = { sourceOffset: sector(file), targetOffset: sector(to), length: SECTOR * (1 + pick.below(3)) };
    return { inSteps: pick.tight, run: (fs) => fs.reflink(file.path, to.path, range) };
  }),
  mkdir: making(4, (_, path) => ({ run: (fs) => fs.mkdir(path) })),
  symlink: making(1, (pick, path) => {
    const text = 'x/'.repeat(1 + pick.below(1000));
    return { run: (fs) => fs.symlink(text, path) };
  }),
  link: onFile(3, (pick, file) => {
    const to = pick.newPath();
    return { run: (fs) => fs.link(file.path, to) };
  }),
  rename: making(5, (pick, path) => {
    const from = pick.inode(pick.chance(0.7) ? 'file' : 'directory');
    const to = pick.chance(0.3) ? pick.inode(from?.kind)?.path : path;
    return from?.path && to && { target: `${from.path} to ${to}`, run: (fs) => fs.rename(from.path, to) };
  }),
  unlink: onFile(6, (_, file) => ({ run: (fs) => fs.unlink(file.path) })),
  unlinkWhileOpen: onFile(
    1,
    (pick, file) => {
      const data = pick.data();
      const work = async (fs, handle) => {
        await fs.unlink(file.path);
        // An overwrite in place would outlast the unlink, with bytes that no state has.
        const position = file.nodatacow ? Math.ceil(file.data.length / SECTOR) * SECTOR : 0;
        if (file.names.length === 1) await handle.write(data, 0, data.length, position);
        await fs.sync();
      };
      return { durable: true, run: (fs) => withFile(fs, file.path, 'r+', (handle) => work(fs, handle)) };
    },
    { outside: true },
  ),
  rmdir: {
    weight: 2,
    plan(pick) {
      const { path } = pick.inode('directory');
      return path && { target: path, run: (fs) => fs.rmdir(path) };
    },
  },
  manyFiles: making(0.5, (pick, path) => {
    const files = Array.from({ length: pick.bulk }, (_, i) => [
      `${path}/${i}`.padEnd(path.length + 200, '-'),
      pick.data(1500),
    ]);
    const run = async (fs) => {
      await fs.mkdir(path);
      const outcomes = await Promise.allSettled(files.map(([name, data]) => fs.writeFile(name, data)));
      const failure = outcomes.find(({ reason }) => reason);
      if (failure) throw failure.reason;
    };
    return { inSteps: true, replaces: true, run };
  }),

  subvolume: making(1, (_, path) => ({ durable: true, run: (fs) => fs.subvolumes.create(path) })),
  snapshot: making(2, (pick, path) => {
    const [source, options] = [pick.subvolume().path || '/', { readOnly: pick.chance(0.4) }];
    return pick.crowded ? undefined : { durable: true, run: (fs) => fs.subvolumes.snapshot(source, path, options) };
  }),
  deleteSubvolume: {
    weight: 2,
    plan(pick) {
      const { path } = pick.subvolume();
      return path && { target: path, run: (fs) => fs.subvolumes.delete(path) };
    },
  },
  setReadOnly: {
    weight: 0.5,
    plan(pick) {
      const [{ path }, readOnly] = [pick.subvolume(), pick.chance(0.4)];
      return path && { target: path, run: (fs) => fs.subvolumes.setReadOnly(path, readOnly) };
    },
  },
  receive: onVolume(1.5, (pick) => {
    const [{ path }, directory] = [pick.subvolume(), pick.inode('directory').path || '/'];
    const options = pick.one([{ version: 1 }, { version: 2, compressedData: true }]);
    const run = async (fs) => fs.receive(await streamOf(fs, path, options), directory);
    return path && !pick.crowded && { target: `${path} into ${directory}`, run };
  }),
  cleanSubvolumes: onVolume(1, () => ({ durable: true, run: (fs) => fs.subvolumes.sync() })),

  sync: onVolume(4, () => ({ durable: true, run: (fs) => fs.sync() })),
  fsync: onVolume(8, (pick) => {
    const inode = pick.inode(pick.chance(0.85) ? 'file' : 'directory');
    const call = pick.one(['sync', 'datasync']);
    const run = (fs) => withFile(fs, inode.path || '/', 'r', (handle) => handle[call]());
    return inode && { target: inode.path, syncs: inode.id, run };
  }),
  journal: onVolume(1.5, (pick) => {
    const file = pick.inode('file');
    if (!file) return undefined;
    const records = Array.from({ length: 2 + pick.below(2) }, () => Buffer.alloc(SECTOR, 1 + pick.below(255)));
    const work = async (handle) => {
      for (const [n, record] of records.entries()) {
        await handle.write(record, 0, SECTOR, (Math.ceil(file.data.length / SECTOR) + n) * SECTOR);
        await handle.sync();
      }
    };
    const run = (fs) => withFile(fs, file.path, 'r+', work);
    return { target: file.path, syncs: file.id, inSteps: true, inPlace: file.nodatacow, run };
  }),
  transaction: onVolume(3, (pick) => transaction(pick, true)),
  rollback: onVolume(1, (pick) => transaction(pick, false)),
  remount: onVolume(1, (pick) => {
    const compress = pick.one(['no', 'no', 'lzo', 'zlib:1', 'zstd:1']);
    const run = async (fs) => {
      await fs.remount({ readOnly: true });
      await fs.remount({ readOnly: false, compress });
    };
    return { durable: true, run };
  }),
};

for (const [name, { weight, plan }] of Object.entries(JOBS)) {
  OPERATIONS[name] = onVolume(weight, (pick) => {
    const job = plan(pick);
    return job && { job };
  });
}
