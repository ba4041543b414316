import { toNodeFs } from '../../../../api/node-fs/local.js';
import type { Actor, Entry, Owner } from '../actor.js';
import { metTransaction } from '../blocking.js';
import { namesOf, type State } from '../model.js';
import { type Actions, onFile, SECTOR, withFile, write } from './common.js';
import { CONTENT_ACTIONS } from './contents.js';

function fsync(actor: Actor, { path, kind }: Entry): Promise<boolean> {
  const how = actor.pick.one(['sync', 'datasync'] as const);
  const call = () => withFile(actor.fs, path, 'r', (handle) => handle[how]());
  return actor.do(`fsync ${path}`, { call, syncs: kind === 'file' ? namesOf(actor.state, path) : [path] });
}

/** Beside its own open transaction, a client reads the state before it, and cannot make a blocking write. */
async function callBeside(client: Owner): Promise<void> {
  await CONTENT_ACTIONS.read.act(client);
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

function transaction(client: Owner, commits: boolean): Promise<boolean> {
  const { pick, run } = client;
  let inner: Actor | undefined;
  const call = async () => {
    const acknowledge = run.beginSync();
    const tx = await client.fs.begin();
    acknowledge();
    try {
      inner = client.through(tx);
      for (let n = pick.below(5); n >= 0; n--) await client.actInside(inner);
      await callBeside(client);
      if (commits) await tx.commit();
    } finally {
      await tx[Symbol.asyncDispose]();
    }
  };
  const apply = (state: State) => {
    if (!commits || !inner) return;
    state.clear();
    for (const [path, node] of inner.state) state.set(path, node);
  };
  const change = { call: () => run.holdingTransaction(call), apply, durable: commits };
  return client.do(commits ? 'transaction' : 'rollback', change);
}

/** Syncs and transactions. */
export const DURABILITY_ACTIONS: Actions = {
  sync: {
    weight: 1,
    always: true,
    outside: true,
    act: ({ client }) => client.do('sync', { call: () => client.fs.sync(), durable: true }),
  },
  fsync: {
    weight: 3,
    outside: true,
    act({ client }) {
      const entry = client.writable(client.pick.chance(0.9) ? 'file' : 'directory');
      return entry && fsync(client, entry);
    },
  },
  journal: onFile(
    1,
    async (client, file, pick) => {
      for (let n = 0; n < 3; n++) {
        const end = Math.ceil(client.state.get(file.path)!.data.length / SECTOR) * SECTOR;
        if (await write(client, file, pick.bytes(SECTOR), end)) await fsync(client, file);
      }
    },
    { outside: true },
  ),
  transaction: { weight: 1.2, outside: true, act: ({ client }) => transaction(client, true) },
  rollback: { weight: 0.8, outside: true, act: ({ client }) => transaction(client, false) },
};
