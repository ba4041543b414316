import type { FileHandle } from '../../../../api/composed/file-handle.js';
import { bytesEqual } from '../../../../base/bytes.js';
import { AbortError } from '../../../../base/errors.js';
import type { Actor, Entry, Owner } from '../actor.js';
import { isWithin, namesOf, overwritten } from '../model.js';
import { type Actions, creation, hasChecksums, onFile, removal, SECTOR } from './common.js';
import { DURABILITY_ACTIONS } from './durability.js';

/** Inline files, which fill a leaf each or nearly. */
function burst(actor: Actor, count: number, directory?: Entry): Promise<boolean> {
  const paths = Array.from({ length: count }, () => actor.newPath(undefined, directory));
  const changes = paths.map((path) => ({
    loose: [path],
    ...creation(actor, path, actor.pick.bytes(1200 + actor.pick.below(800))),
  }));
  return actor.do(`create ${count} files at once`, ...changes);
}

/** The first step of a defrag. Unlike most steps of the jobs beside it, this is sure to move data and commit nothing. */
function ownJobStep(client: Owner): Promise<boolean> | undefined {
  const file = client.writable('file', undefined, ({ data }) => data.length > SECTOR);
  const stop = new AbortController();
  const options = {
    compress: client.pick.one(['lzo', 'zstd:1'] as const),
    signal: stop.signal,
    onProgress: () => stop.abort(),
  };
  if (!file) return undefined;
  const call = () =>
    client.run.fs
      .defrag(file.path, options)
      .catch((error: unknown) => error instanceof AbortError || Promise.reject(error));
  return client.do(`defrag ${file.path}`, { call });
}

function purge(actor: Actor): Promise<boolean> | undefined {
  const first = actor.writable('file');
  if (!first) return undefined;
  const { top } = actor.rootOf(first.path);
  const files = [...actor.state.keys()].filter((path) => isWithin(path, top) && actor.state.get(path)!.kind === 'file');
  const paths = files.slice(files.indexOf(first.path)).slice(0, 1 + actor.pick.below(40));
  return actor.do(
    `unlink ${paths.length} files at once`,
    ...paths.map((path) => ({ ...removal(actor, path), loose: [path] })),
  );
}

/** Files that come and go, most of them many at once. */
export const CHURN_ACTIONS: Actions = {
  unlinkWhileOpen: onFile(
    1,
    async (actor, file, pick) => {
      if (namesOf(actor.state, file.path).length > 1) return;
      let handle: FileHandle;
      const bytes = pick.data();
      if (!(await actor.do(`open ${file.path}`, { call: async () => (handle = await actor.fs.open(file.path, 'r+')) })))
        return;
      if (await actor.do(`unlink ${file.path}`, removal(actor, file.path))) {
        const written = await actor.do('write to it', { call: () => handle.write(bytes, 0, bytes.length, 0) });
        const want = written ? overwritten(file.data, bytes, 0) : file.data;
        await actor.client.verify(
          async () => !bytesEqual(want, await handle.readFile()) && 'an unlinked file has wrong data',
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
    async act({ client }) {
      const directory = client.writable('directory');
      await burst(client, 1 + client.pick.below(3), directory);
      await (client.pick.chance(0.5) ? ownJobStep(client) : client.run.nextJobStep());
      await (client.pick.chance(0.6) ? burst(client, 5 + client.pick.below(15), directory) : purge(client));
      // A later write could copy the nodes above them, and so hide any damage.
      if (client.pick.chance(client.run.syncAfterBurst)) await DURABILITY_ACTIONS.sync.act(client);
    },
  },
  /** With 4 KiB nodes, this makes a tree three levels deep. */
  fill: { weight: 0, act: (actor) => burst(actor, 220) },
};
