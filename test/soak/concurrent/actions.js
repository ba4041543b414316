// What the clients do. To add a way of writing, add a row to ACTIONS.
//
// `act(actor)` picks arguments that its model says are valid, and makes steps with `actor.do`, which client.js explains.
// It does nothing if there is no target. `outside` keeps it out of transactions, and `always` in every run.

import { AbortError, exportTar, importTar } from 'btrfs-ts';
import { toNodeFs } from 'btrfs-ts/fs';
import { ACCESS_ACL, aclWithMode, decodeAcl, encodeAcl } from '../../../dist/format/acl.js';
import { parseAcl, resolveAcl } from '../../../dist/jobs/archive/acl-text.js';
import { encodeRecords } from '../../../dist/jobs/archive/tar/pax.js';
import { craftTar } from '../../support/craft-tar.js';
import { withFile } from '../../support/file-tree.js';
import { streamOf } from '../jobs.js';
import { metTransaction } from './blocking.js';
import {
  copyTree,
  describe,
  isWithin,
  namesOf,
  newNode,
  NOTHING,
  overwritten,
  readNode,
  removeTree,
  resized,
  sameNode,
  update,
} from './model.js';

const SECTOR = 4096;
const MOST_ROOTS = 4;
const basename = (path) => path.slice(path.lastIndexOf('/') + 1);
const hasChecksums = (node) => !node.nodatacow;

/** A volume that is nearly full may commit in the middle of a write. */
const writing = ({ run, state }, path) =>
  run.tight && { loose: state.has(path) ? namesOf(state, path) : [path], inSteps: true };

const creation = (actor, path, data) => ({
  call: () => actor.fs.writeFile(path, data),
  apply: (state) => state.set(path, newNode('file', data)),
  ...writing(actor, path),
});

const removal = ({ fs }, path) => ({ call: () => fs.unlink(path), apply: (state) => state.delete(path) });

/** A change through a handle, after which the file holds `data`. */
const throughHandle = (actor, { path }, data, work) => ({
  call: () => withFile(actor.fs, path, 'r+', work),
  apply: (state) => update(state, path, { data }),
  ...writing(actor, path),
});

function write(actor, file, bytes, position) {
  const data = overwritten(actor.state.get(file.path).data, bytes, position);
  const change = throughHandle(actor, file, data, (handle) => handle.write(bytes, 0, bytes.length, position));
  return actor.do(`write ${bytes.length} at ${position} of ${file.path}`, change);
}

function fsync(actor, { path, kind }) {
  const how = actor.pick.one(['sync', 'datasync']);
  const call = () => withFile(actor.fs, path, 'r', (handle) => handle[how]());
  return actor.do(`fsync ${path}`, { call, syncs: kind === 'file' ? namesOf(actor.state, path) : [path] });
}

/** An action on an existing file that can be changed. */
const onFile = (weight, act, { test, ...rest } = {}) => ({
  weight,
  ...rest,
  act(actor) {
    const file = actor.writable('file', undefined, test);
    return file && act(actor, file, actor.pick);
  },
});

/** One call that changes fields of a file's inode. */
const setting = (name, weight, plan) =>
  onFile(weight, (actor, file, pick) => {
    const [args, changes] = plan(pick, file) ?? [];
    const apply = (state) => update(state, file.path, changes);
    return args && actor.do(`${name} ${file.path}`, { call: () => actor.fs[name](file.path, ...args), apply });
  });

/** A call of a handle on a range, which may then read as zeros. */
const onRange = (name, weight, zeroes) =>
  onFile(weight, (actor, file, pick) => {
    const [offset, length] = [pick.offset(file), 1 + pick.below(6 * SECTOR)];
    const keepSize = name === 'punchHole' || pick.chance(0.5);
    const data = resized(file.data, keepSize ? file.data.length : Math.max(file.data.length, offset + length));
    if (zeroes && offset < data.length) data.fill(0, offset, Math.min(offset + length, data.length));
    const work = (handle) =>
      name === 'punchHole' ? handle[name](offset, length) : handle[name](offset, length, { keepSize });
    return actor.do(`${name} ${length} at ${offset} of ${file.path}`, throughHandle(actor, file, data, work));
  });

const making = (name, weight, plan) => ({
  weight,
  act(actor) {
    const path = actor.newPath();
    const [call, node] = plan(actor.fs, path, actor.pick);
    return actor.do(`${name} ${path}`, { call, apply: (state) => state.set(path, node) });
  },
});

/** Inline files, which fill a leaf each or nearly. */
function burst(actor, count, directory) {
  const paths = Array.from({ length: count }, () => actor.newPath(undefined, directory));
  const changes = paths.map((path) => ({
    loose: [path],
    ...creation(actor, path, actor.pick.bytes(1200 + actor.pick.below(800))),
  }));
  return actor.do(`create ${count} files at once`, ...changes);
}

/** The first step of a defrag. Unlike most steps of the jobs beside it, this is sure to move data and commit nothing. */
function ownJobStep(client) {
  const file = client.writable('file', undefined, ({ data }) => data.length > SECTOR);
  const stop = new AbortController();
  const options = { compress: client.pick.one(['lzo', 'zstd:1']), signal: stop.signal, onProgress: () => stop.abort() };
  const call = () =>
    client.run.fs.defrag(file.path, options).catch((error) => error instanceof AbortError || Promise.reject(error));
  return file && client.do(`defrag ${file.path}`, { call });
}

function purge(actor) {
  const first = actor.writable('file');
  if (!first) return undefined;
  const { top } = actor.rootOf(first.path);
  const files = [...actor.state.keys()].filter((path) => isWithin(path, top) && actor.state.get(path).kind === 'file');
  const paths = files.slice(files.indexOf(first.path)).slice(0, 1 + actor.pick.below(40));
  return actor.do(
    `unlink ${paths.length} files at once`,
    ...paths.map((path) => ({ ...removal(actor, path), loose: [path] })),
  );
}

function addRoot(client, state, from, path, readOnly) {
  const top = client.topIn(path);
  copyTree(state, from.top, top);
  update(state, top, { root: { path, readOnly } });
}

/** A snapshot or a received subvolume. One that a job is sending refuses some changes. */
const onSnapshot = (weight, plan) => ({
  weight,
  act(actor) {
    const root = actor.pick.one(actor.roots.filter(({ top }) => top !== actor.client.live));
    if (!root) return undefined;
    actor.client.replicated.delete(basename(root.path));
    const [name, change] = plan(actor, root);
    return actor.do(`${name} ${root.path}`, { ...change, mayFail: ['EPERM', 'EBUSY'] });
  },
});

/** Beside its own open transaction, a client reads the state before it, and cannot make a blocking write. */
async function callBeside(client) {
  await ACTIONS.read.act(client);
  if (!client.run.features.has('blockingCalls')) return;
  await client.verify(async () => {
    try {
      toNodeFs(client.run.fs).mkdirSync(client.newPath());
      return 'a blocking write went through beside an open transaction';
    } catch (error) {
      return !metTransaction(error) && error;
    }
  });
}

/** An import is a transaction too, and so turns blocking writes away. */
const importInto = ({ run }, tar, options) => run.holdingTransaction(() => importTar(run.fs, tar, options));

function transaction(client, commits) {
  const { pick, run } = client;
  let inner;
  const call = async () => {
    const acknowledge = run.beginSync();
    const tx = await client.fs.begin();
    acknowledge();
    try {
      inner = client.through(tx);
      for (let n = pick.below(5); n >= 0; n--) await ACTIONS[pick.weighted(run.weightsInside)].act(inner);
      await callBeside(client);
      if (commits) await tx.commit();
    } finally {
      await tx[Symbol.asyncDispose]();
    }
  };
  const apply = (state) => {
    if (!commits || !inner) return;
    state.clear();
    for (const [path, node] of inner.state) state.set(path, node);
  };
  const change = { call: () => run.holdingTransaction(call), apply, durable: commits };
  return client.do(commits ? 'transaction' : 'rollback', change);
}

export const ACTIONS = {
  create: {
    weight: 10,
    always: true,
    act(actor) {
      const [path, data] = [actor.newPath(), actor.pick.data()];
      return actor.do(`create ${path} of ${data.length}`, creation(actor, path, data));
    },
  },
  write: onFile(8, (actor, file, pick) => write(actor, file, pick.data(), pick.offset(file)), { always: true }),
  unlink: onFile(4, (actor, { path }) => actor.do(`unlink ${path}`, removal(actor, path)), { always: true }),
  read: {
    weight: 3,
    always: true,
    act(actor) {
      const want = actor.any(({ root }) => !root);
      const look = async () => {
        const got = await readNode(actor.fs, want.path);
        return sameNode(want, got) ? undefined : `${want.path} is ${describe(got)}, not ${describe(want)}`;
      };
      return want && actor.client.verify(look);
    },
  },
  /** No query may fail, whatever runs beside it. */
  query: {
    weight: 2,
    act(actor) {
      const { fs } = actor;
      const file = actor.any(({ kind }) => kind === 'file');
      const look = async () => {
        const [{ blocks, bfree }, extents] = await Promise.all([fs.statfs(file.path), fs.fiemap(file.path).toArray()]);
        if (bfree > blocks) return `statfs counts ${bfree} free blocks of ${blocks}`;
        const unmapped = Buffer.from(file.data);
        for (const { offset, length } of extents) unmapped.subarray(offset, offset + length).fill(0);
        return unmapped.some(Boolean) && `the fiemap of ${file.path} omits data`;
      };
      return file && actor.client.verify(look);
    },
  },
  replace: onFile(3, (actor, { path }, pick) => {
    const data = pick.data();
    return actor.do(`replace ${path}`, {
      ...creation(actor, path, data),
      apply: (state) => update(state, path, { data }),
    });
  }),
  append: onFile(3, (actor, { path, data }, pick) => {
    const more = pick.data();
    const apply = (state) => update(state, path, { data: Buffer.concat([data, more]) });
    return actor.do(`append to ${path}`, {
      call: () => actor.fs.appendFile(path, more),
      apply,
      ...writing(actor, path),
    });
  }),
  truncate: onFile(2, (actor, file, pick) => {
    const size = pick.offset(file);
    const change = throughHandle(actor, file, resized(file.data, size), (handle) => handle.truncate(size));
    return actor.do(`truncate ${file.path} to ${size}`, change);
  }),
  allocate: onRange('allocate', 2, false),
  punchHole: onRange('punchHole', 2, true),
  zeroRange: onRange('zeroRange', 1, true),
  /** A file of many small extents, for defrag and autodefrag. */
  fragment: {
    weight: 1.5,
    async act(actor) {
      const path = actor.newPath();
      if (!(await actor.do(`create ${path}`, creation(actor, path, NOTHING)))) return;
      for (const first of [0, 1]) {
        for (let at = first; at < 18; at += 2) await write(actor, { path }, actor.pick.bytes(SECTOR), at * SECTOR);
        // Like an fsync, this sends the data to the device, but it works in a transaction too and costs no commit.
        const call = () => withFile(actor.fs, path, 'r+', (handle) => handle.allocate(0, SECTOR, { keepSize: true }));
        await actor.do(`write back ${path}`, { call });
      }
    },
  },
  nodatacow: {
    weight: 1,
    async act(actor) {
      const path = actor.newPath();
      const flag = {
        call: () => actor.fs.setFlags(path, { nodatacow: true }),
        apply: (state) => update(state, path, { nodatacow: true }),
      };
      if (!(await actor.do(`create ${path}`, creation(actor, path, NOTHING)))) return;
      if (await actor.do(`nodatacow ${path}`, flag)) await write(actor, { path }, actor.pick.data(), 0);
    },
  },
  chmod: setting('chmod', 1, (pick, { xattrs }) => {
    const mode = 0o600 | pick.below(0o100);
    const acl = xattrs[ACCESS_ACL] && Buffer.from(encodeAcl(aclWithMode(decodeAcl(xattrs[ACCESS_ACL]), mode)));
    return [[mode], { mode, xattrs: acl ? { ...xattrs, [ACCESS_ACL]: acl } : xattrs }];
  }),
  chown: setting('chown', 0.5, (pick) => {
    const uid = pick.below(1000);
    return [[uid, uid], { uid }];
  }),
  utimes: setting('utimes', 0.3, (pick) => [[pick.below(1e9), pick.below(1e9)], {}]),
  setxattr: setting('setxattr', 2, (pick, { xattrs }) => {
    const [name, value] = [`user.${pick.one('xyz')}`, pick.data(900)];
    return [[name, value], { xattrs: { ...xattrs, [name]: value } }];
  }),
  removexattr: setting('removexattr', 1, (_, { xattrs }) => {
    const [name, ...rest] = Object.entries(xattrs);
    return name && [[name[0]], { xattrs: Object.fromEntries(rest) }];
  }),
  mkdir: making('mkdir', 2, (fs, path) => [() => fs.mkdir(path), newNode('directory')]),
  mknod: making('mknod', 0.3, (fs, path) => [() => fs.mknod(path, 0o010644), newNode('fifo')]),
  symlink: making('symlink', 1, (fs, path, pick) => {
    const text = 'x/'.repeat(1 + pick.below(1000));
    return [() => fs.symlink(text, path), newNode('symlink', Buffer.from(text))];
  }),
  link: onFile(2, (actor, { path }) => {
    const to = actor.newPath(path);
    const apply = (state) => state.set(to, state.get(path));
    return actor.do(`link ${path} to ${to}`, { call: () => actor.fs.link(path, to), apply, mayFail: ['EMLINK'] });
  }),
  rename: {
    weight: 4,
    act(actor) {
      const { pick } = actor;
      const from = actor.writable(pick.chance(0.75) ? 'file' : 'directory', undefined, ({ root }) => !root);
      if (!from) return undefined;
      const victim =
        from.kind === 'file' && pick.chance(0.3) && actor.writable('file', from.path, ({ id }) => id !== from.id);
      const to = victim?.path ?? actor.newPath(from.path);
      if (isWithin(to, from.path)) return undefined;
      const apply = (state) => {
        const moved = [...state].filter(([path]) => isWithin(path, from.path));
        removeTree(state, from.path);
        for (const [path, node] of moved) state.set(to + path.slice(from.path.length), node);
      };
      return actor.do(`rename ${from.path} to ${to}`, { call: () => actor.fs.rename(from.path, to), apply });
    },
  },
  removeTree: {
    weight: 0.7,
    outside: true,
    act(client) {
      const top = client.writable('directory', undefined, ({ root }) => !root)?.path;
      // On a full volume it may stop half way.
      if (!top || client.run.mayRefuse) return undefined;
      const loose = [...client.state.keys()].filter((path) => isWithin(path, top));
      const call = () => client.fs.rm(top, { recursive: true });
      return client.do(`rm -r ${top}`, { call, apply: (state) => removeTree(state, top), loose });
    },
  },
  rmdir: {
    weight: 1,
    act(actor) {
      const top = actor.writable('directory', undefined, ({ root }) => !root)?.path;
      if (!top || [...actor.state.keys()].some((path) => path.startsWith(`${top}/`))) return undefined;
      return actor.do(`rmdir ${top}`, { call: () => actor.fs.rmdir(top), apply: (state) => state.delete(top) });
    },
  },
  reflink: {
    weight: 3,
    act(actor) {
      // The copy of a file with an ACL gets a narrower mode, which the model leaves out.
      const from = actor.any((node) => node.kind === 'file' && hasChecksums(node) && !node.xattrs[ACCESS_ACL]);
      if (!from) return undefined;
      const [to, how] = [actor.newPath(), actor.pick.one(['reflink', 'copyFile'])];
      const apply = (state) =>
        state.set(to, { ...newNode('file', from.data), mode: how === 'reflink' ? from.mode & ~0o022 : from.mode });
      const call = () => actor.fs[how](from.path, to);
      return actor.do(`${how} ${from.path} to ${to}`, { call, apply, ...writing(actor, to) });
    },
  },
  reflinkRange: onFile(
    2,
    (actor, to, pick) => {
      const from = actor.any((node) => node.id !== to.id && node.data.length >= SECTOR && hasChecksums(node));
      if (!from) return undefined;
      const sectors = Math.floor(from.data.length / SECTOR);
      const first = pick.below(sectors);
      const [sourceOffset, length] = [first * SECTOR, (1 + pick.below(sectors - first)) * SECTOR];
      const targetOffset = pick.below(2 + to.data.length / SECTOR) * SECTOR;
      const data = overwritten(to.data, from.data.subarray(sourceOffset, sourceOffset + length), targetOffset);
      return actor.do(`reflink ${length} at ${sourceOffset} of ${from.path} to ${targetOffset} of ${to.path}`, {
        call: () => actor.fs.reflink(from.path, to.path, { sourceOffset, targetOffset, length }),
        apply: (state) => update(state, to.path, { data }),
        ...writing(actor, to.path),
      });
    },
    { test: hasChecksums },
  ),
  dedupe: {
    weight: 1.5,
    async act(actor) {
      const from = actor.any((node) => node.kind === 'file' && node.data.length >= SECTOR && hasChecksums(node));
      const to = actor.newPath();
      if (!from || !(await actor.do(`create ${to}`, creation(actor, to, from.data)))) return;
      await actor.do(`dedupe ${from.path} into ${to}`, { call: () => actor.fs.dedupe(from.path, to) });
    },
  },
  /** The target may lie in a read-only snapshot. */
  dedupeTwins: {
    weight: 1.5,
    act(actor) {
      const to = actor.any((node) => node.kind === 'file' && node.data.length >= SECTOR && hasChecksums(node));
      const from = to && actor.any((node) => node.id !== to.id && hasChecksums(node) && node.data.equals(to.data));
      const call = () => actor.fs.dedupe(from.path, to.path);
      return from && actor.do(`dedupe ${from.path} into ${to.path}`, { call, mayFail: ['EAGAIN'] });
    },
  },
  writeEncoded: {
    weight: 1,
    async act(actor) {
      const from = actor.any((node) => node.kind === 'file' && node.data.length > 0);
      const to = actor.newPath();
      let encoded;
      const look = () =>
        withFile(actor.fs, from.path, 'r', async (handle) => void (encoded = await handle.readEncoded(0)));
      if (from) await actor.client.verify(look);
      if (!encoded || !(await actor.do(`create ${to}`, creation(actor, to, NOTHING)))) return;
      const data = from.data.subarray(0, encoded.length);
      const change = throughHandle(actor, { path: to }, data, (handle) => handle.writeEncoded(encoded, 0));
      await actor.do(`writeEncoded from ${from.path} to ${to}`, change);
    },
  },
  unlinkWhileOpen: onFile(
    1,
    async (actor, file, pick) => {
      if (namesOf(actor.state, file.path).length > 1) return;
      let handle;
      const bytes = pick.data();
      if (!(await actor.do(`open ${file.path}`, { call: async () => (handle = await actor.fs.open(file.path, 'r+')) })))
        return;
      if (await actor.do(`unlink ${file.path}`, removal(actor, file.path))) {
        const written = await actor.do('write to it', { call: () => handle.write(bytes, 0, bytes.length, 0) });
        const want = written ? overwritten(file.data, bytes, 0) : file.data;
        await actor.client.verify(
          async () => !want.equals(await handle.readFile()) && 'an unlinked file has wrong data',
        );
      }
      await actor.do('close it', { call: () => handle.close() });
    },
    // An overwrite in place would outlast the unlink, with bytes that no state has.
    { test: hasChecksums },
  ),
  burst: { weight: 1, act: (actor) => burst(actor, 1 + actor.pick.below(30)) },
  purge: { weight: 1, act: purge },
  /** Leaves that were dirty before a step of a job split and merge straight after it. */
  burstAfterStep: {
    weight: 4,
    always: true,
    outside: true,
    async act(client) {
      const directory = client.writable('directory');
      await burst(client, 1 + client.pick.below(3), directory);
      await (client.pick.chance(0.5) ? ownJobStep(client) : client.run.nextJobStep());
      await (client.pick.chance(0.6) ? burst(client, 5 + client.pick.below(15), directory) : purge(client));
      // A later write could copy the nodes above them, and so hide any damage.
      if (client.pick.chance(client.run.syncAfterBurst)) await ACTIONS.sync.act(client);
    },
  },
  /** With 4 KiB nodes, this makes a tree three levels deep. */
  fill: { weight: 0, act: (actor) => burst(actor, 220) },

  snapshot: {
    weight: 2,
    act(actor) {
      const { client, pick, roots } = actor;
      if (roots.length >= MOST_ROOTS) return undefined;
      const [from, path, readOnly] = [pick.one(roots), `${client.home}/s${client.names++}`, pick.chance(0.5)];
      return actor.do(`snapshot ${from.path} as ${path}`, {
        call: () => actor.fs.subvolumes.snapshot(from.path, path, { readOnly }),
        apply: (state) => addRoot(client, state, from, path, readOnly),
        durable: true,
      });
    },
  },
  subvolume: {
    weight: 0.7,
    act(actor) {
      const { client } = actor;
      if (actor.roots.length >= MOST_ROOTS || !client.ownsSubvolume) return undefined;
      const path = `${client.home}/s${client.names++}`;
      const apply = (state) => state.set(path, { ...newNode('directory'), root: { path, readOnly: false } });
      return actor.do(`subvolume ${path}`, { call: () => actor.fs.subvolumes.create(path), apply, durable: true });
    },
  },
  deleteSubvolume: {
    always: true,
    ...onSnapshot(1.5, ({ fs }, { path, top }) => [
      'delete',
      { call: () => fs.subvolumes.delete(path), apply: (state) => removeTree(state, top) },
    ]),
  },
  setReadOnly: onSnapshot(0.5, ({ fs }, { path, top, readOnly }) => [
    `make ${readOnly ? 'writable' : 'read-only'}`,
    {
      call: () => fs.subvolumes.setReadOnly(path, !readOnly),
      apply: (state) => update(state, top, { root: { path, readOnly: !readOnly } }),
    },
  ]),
  replicate: {
    weight: 2,
    outside: true,
    async act(client) {
      const { fs, pick, inbox, home, replicated, roots } = client;
      const isNew = ({ path }) => !roots.some((other) => other.path === `${inbox}/${basename(path)}`);
      const from = pick.one(roots.filter((root) => root.readOnly && isNew(root)));
      if (!from || roots.length > MOST_ROOTS) return;
      const [name, parent] = [basename(from.path), pick.one([...replicated])];
      const options = {
        ...pick.one([{ version: 1 }, { compressedData: true }]),
        parent: parent && `${home}/${parent}`,
      };
      const piped = pick.chance(0.5);
      const done = await client.do(`send ${from.path} against ${parent}, and receive it`, {
        call: async () =>
          fs.receive(piped ? fs.send(from.path, options) : await streamOf(fs, from.path, options), inbox),
        apply: (state) => addRoot(client, state, from, `${inbox}/${name}`, true),
      });
      if (done) replicated.add(name);
    },
  },
  import: {
    weight: 0.7,
    outside: true,
    act(client) {
      const from = client.any(({ kind, root }) => kind === 'directory' && !root)?.path;
      if (!from) return undefined;
      const to = client.newPath();
      const call = async () => {
        const parts = [];
        for await (const part of exportTar(client.run.fs, from)) parts.push(part);
        await importInto(client, Buffer.concat(parts), { to, dedupe: client.pick.chance(0.5) });
      };
      return client.do(`export ${from} and import it as ${to}`, { call, apply: (state) => copyTree(state, from, to) });
    },
  },
  /** An ACL that names a user is set, or dropped, in a last pass. */
  importAcl: {
    weight: 0.4,
    outside: true,
    act(client) {
      const [to, known] = [client.newPath(), client.pick.chance(0.5)];
      const passwd = Buffer.from(`${known ? 'ann' : 'bob'}:x:1000:1000::/:`);
      const text = 'user::rwx,user:ann:---,group::r-x,mask::r-x,other::r-x';
      const acl = encodeRecords([['SCHILY.acl.access', Buffer.from(text)]]);
      const tar = craftTar([['h', acl, 'x'], ['file'], ['etc/passwd', passwd]]);
      const xattrs = { [ACCESS_ACL]: Buffer.from(resolveAcl(parseAcl(text.replace('ann', '1000')))) };
      const apply = (state) => {
        for (const directory of [to, `${to}/etc`]) state.set(directory, newNode('directory'));
        state.set(`${to}/etc/passwd`, { ...newNode('file', passwd), mode: 0o755 });
        state.set(`${to}/file`, { ...newNode('file'), ...(known ? { xattrs, mode: 0o755 } : { mode: 0o700 }) });
      };
      return client.do(`import an ACL as ${to}`, {
        call: () => importInto(client, tar, { to, onOmit() {} }),
        apply,
      });
    },
  },

  sync: {
    weight: 1,
    always: true,
    outside: true,
    act: (client) => client.do('sync', { call: () => client.fs.sync(), durable: true }),
  },
  fsync: {
    weight: 3,
    outside: true,
    act(client) {
      const entry = client.writable(client.pick.chance(0.9) ? 'file' : 'directory');
      return entry && fsync(client, entry);
    },
  },
  journal: onFile(
    1,
    async (client, file, pick) => {
      for (let n = 0; n < 3; n++) {
        const end = Math.ceil(client.state.get(file.path).data.length / SECTOR) * SECTOR;
        if (await write(client, file, pick.bytes(SECTOR), end)) await fsync(client, file);
      }
    },
    { outside: true },
  ),
  transaction: { weight: 1.2, outside: true, act: (client) => transaction(client, true) },
  rollback: { weight: 0.8, outside: true, act: (client) => transaction(client, false) },
};
