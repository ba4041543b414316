// Each rule that one module keeps and another relies on, broken on purpose.
import { checkInvariants } from 'btrfs-ts/testing';
import { describe, expect, it, vi } from 'vitest';
import { recordBatch } from '../../src/files/data/record.js';
import { Writeback } from '../../src/files/data/writeback.js';
import { FIRST_KEY, Key } from '../../src/format/key.js';
import { BlockAncestors } from '../../src/procedures/relocation/block-ancestors.js';
import { SharedBlockReplacer } from '../../src/procedures/relocation/shared-block-replacer.js';
import { DONE, orElse, ready } from '../../src/task/task.js';
import { Editor } from '../../src/tree/editor.js';
import { repeatable } from '../../dist/testing/simulation/volume.js';
import { withFile } from '../support/file-tree.js';
import { asEditor, asWriter } from '../support/tasks.js';
import { finish, mountForTest, newVolume, noise } from '../support/volume.js';

const KEPT = noise(50_000);

/** Runs the task `work(writer, tree)`. */
function changeFileTree(fs, work) {
  return asEditor(fs, function* (writer) {
    yield* work(writer, yield* writer.forest.tree(5));
  });
}

/** A commit with a file tree of two levels, and after it some changes. */
async function changedVolume() {
  const { fs, device } = await newVolume({ size: '64M', format: { nodeSize: '4K' } });
  await fs.writeFile('/kept', KEPT);
  for (let n = 0; n < 20; n++) await fs.writeFile(`/${n}`, noise(1000));
  await fs.sync();
  await fs.writeFile('/new', 'x');
  /** Runs `work` as a call that writes, and then commits. */
  const change = async (work) => {
    await changeFileTree(fs, work);
    await fs.sync();
  };
  return { fs, device, change };
}

function* editorAt(tree, key) {
  const editor = new Editor(tree);
  yield* editor.seekAtLeast(key);
  return editor;
}

/** It lies in the middle of the tree, in a leaf that the last commit has. */
const UNCHANGED = Key.of(266, 0, 0);

const BREACHES = {
  'is not dirty, and was about to be changed': ({ change }) =>
    change(function* (_, tree) {
      return (yield* editorAt(tree, UNCHANGED)).dirtyLeaf;
    }),
  'an editor was used after its tree had changed': ({ change }) =>
    change(function* (_, tree) {
      const [first, second] = [yield* editorAt(tree, FIRST_KEY), yield* editorAt(tree, UNCHANGED)];
      yield* second.modify();
      yield* first.modify();
    }),
  'has generation': ({ change }) =>
    change(function* (_, tree) {
      const top = yield* tree.top();
      top.setChild(0, { address: top.childAddress(0), generation: top.childGeneration(0) - 1 });
    }),
  'starts with another key than it gives': ({ change }) =>
    change(function* (_, tree) {
      (yield* tree.top()).setKey(0, FIRST_KEY);
    }),
  'is not reached from the top of any tree': ({ change }) => change((_, tree) => tree.createBlock(0, FIRST_KEY)),
  'two changed tree blocks lie at': ({ change }) =>
    change((_, tree) => ready(tree.store.create(tree.item.top, tree.id))),
  'would share blocks that are still changed in place': ({ change }) =>
    change(function* ({ forest }, tree) {
      yield* forest.create(300, 0, yield* tree.top());
    }),
  'does not name its top block': ({ change }) => change(({ space }) => ready(space.ledger.touched.clear())),
  'a commit would leave references unrecorded': ({ change }) =>
    change(({ running }) => running.write(running.store.volume.superblock)),
  'offers space twice, or space that is in use': ({ change }) =>
    change(({ space }) => {
      const group = space.groups.data.groups.find(({ used }) => used > 0);
      return ready(group.giveBack(group.start, group.start + 4096));
    }),
  'a commit would leave file data behind': async ({ fs }) => {
    await fs.writeFile('/large', noise(100_000));
    vi.spyOn(Writeback.prototype, 'flush').mockReturnValue(DONE);
    await fs.sync();
  },
  'has data waiting as it is snapshotted': async ({ fs }) => {
    await fs.writeFile('/large', noise(100_000));
    vi.spyOn(Writeback.prototype, 'flush').mockReturnValue(DONE);
    await fs.subvolumes.snapshot('/', '/snapshot');
  },
  'that the fsync log may need was about to be freed': async ({ fs, change }) => {
    await withFile(fs, '/kept', 'r+', (file) => file.utimes(1, 1).then(() => file.sync()));
    await change(({ space }) => ready(space.recycleData()));
  },
  'is being logged before its data': async ({ fs }) => {
    await fs.writeFile('/large', noise(100_000));
    vi.spyOn(Writeback.prototype, 'flushFile').mockReturnValue(DONE);
    await withFile(fs, '/large', 'r', (file) => file.sync());
  },
  'missed its commit': ({ change }) =>
    change((writer) => recordBatch(writer, { extents: [{ run: { file: {} }, extent: { generation: 1 } }] })),
  'is both in use and free': ({ change }) =>
    change(function* ({ space }) {
      const { start, end } = yield* space.allocator.allocateData(space.groups.data, 4096);
      space.groups.holding(start, end).giveBack(start, end);
      space.groups.account(start, end - start, true);
    }),
  'a tree changed while a commit was being written': ({ change }) =>
    change(({ running: { store } }) => {
      const writeAll = store.writeAll.bind(store);
      return ready(vi.spyOn(store, 'writeAll').mockImplementation((tops) => (store.changes++, writeAll(tops))));
    }),
  'changed during a step of a job': ({ change }) =>
    change(function* (writer, tree) {
      const editor = yield* editorAt(tree, UNCHANGED);
      const ancestry = yield* BlockAncestors.of(writer, [editor.leaf.address]);
      yield* editor.modify();
      ancestry.requireCurrent();
    }),
  'the backrefs of the half-dropped tree': ({ change }) =>
    change(function* (writer, tree) {
      tree.item.dropLevel = 1;
      yield* BlockAncestors.of(writer, [tree.item.top.address]);
    }),
  'is being replaced while changes to its references wait': ({ change }) =>
    change(function* ({ space }, tree) {
      yield* SharedBlockReplacer.of(space, yield* tree.top(), undefined);
    }),
  'a tree changed outside a change': ({ fs }) =>
    asWriter(fs, function* ({ forest }) {
      yield* (yield* editorAt(yield* forest.tree(5), UNCHANGED)).modify();
    }),
  'a change began without a reservation': ({ fs }) => asWriter(fs, (writer) => writer.change(() => DONE)),
  'a call reserved or began a change inside another': ({ fs }) =>
    asWriter(fs, function* (writer) {
      yield* writer.reserve(1);
      yield* writer.change(() => writer.reserve(1));
    }),
  'the failure of a change was caught': ({ fs }) =>
    asWriter(fs, function* (writer) {
      yield* writer.reserve(1);
      const fail = () => {
        throw new Error('halfway');
      };
      yield* orElse(writer.change(fail), () => {});
    }),
  'shared blocks were about to be rewritten while file data waits': async ({ fs, change }) => {
    await fs.writeFile('/large', noise(100_000));
    await change((writer) => ready(new BlockAncestors(writer).requireCurrent()));
  },
};

describe('a breach aborts the transaction, and leaves the last commit whole', () => {
  it.each(Object.entries(BREACHES))('%s', async (words, breach) => {
    const volume = await changedVolume();
    const { fs, device } = volume;
    const message = expect.stringMatching(new RegExp(`an internal check failed: .*${words}`));
    await expect(breach(volume)).rejects.toMatchObject({ code: 'EUCLEAN', message });
    vi.restoreAllMocks();
    await expect(fs.mkdir('/later')).rejects.toMatchObject({ code: 'EROFS', message });
    await expect(fs.remount({ readOnly: true })).rejects.toMatchObject({ code: 'EROFS', message });
    await expect(fs.unmount()).rejects.toMatchObject({ code: 'EROFS' });
    const again = await mountForTest(device);
    expect(await again.readdir('/')).toHaveLength(21);
    expect((await again.readFile('/kept')).equals(KEPT)).toBe(true);
    await finish(again, device);
  });
});

const COSTLY = {
  'has changed since it was written': function* (_, tree) {
    const { leaf, dataAt } = yield* editorAt(tree, UNCHANGED);
    leaf.bytes[dataAt + 112]++;
  },
  'has changes that no commit would save': function* (writer, tree) {
    yield* writer.updateTrees();
    tree.item.ctransid--;
  },
  'which the last commit uses': function* (writer) {
    yield* writer.updateTrees();
    writer.space.groups.giveBack(writer.space.pinned);
  },
};

it.each(Object.entries(COSTLY))('checkInvariants reports: %s', async (words, breach) => {
  const { fs } = await changedVolume();
  await changeFileTree(fs, breach);
  expect((await checkInvariants(fs)).map(({ message }) => message).join()).toContain(words);
  await fs.unmount().catch(() => {});
});

it("saves a subvolume's time of change, also when no block was copied since its root item was saved", async () => {
  const { fs, device } = await newVolume({ options: { environment: repeatable(1).environment } });
  await fs.writeFile('/file', 'x');
  expect(await checkInvariants(fs)).toEqual([]);
  await fs.chmod('/file', 0o600);
  expect(await checkInvariants(fs)).toEqual([]);
  await finish(fs, device);
});

it('leaves no freed block dirty when it drops a tree that the running transaction has changed', async () => {
  const { fs, device } = await newVolume({ format: { nodeSize: '4K' } });
  await fs.subvolumes.create('/short-lived');
  for (let n = 0; n < 50; n++) await fs.writeFile(`/short-lived/${n}`, noise(900));
  await fs.subvolumes.delete('/short-lived');
  await fs.subvolumes.sync();
  await finish(fs, device);
});

it('aborts a commit that would show half of a transaction', async () => {
  const { fs, device } = await newVolume();
  const tx = await fs.begin();
  await tx.writeFile('/half', 'x');
  const committing = asWriter(tx, (writer) => Object.assign(writer, { inUserTransaction: false }).commit());
  await expect(committing).rejects.toMatchObject({
    code: 'EUCLEAN',
    message: expect.stringMatching(/half of a transaction/),
  });
  await tx.rollback();
  await expect(fs.unmount()).rejects.toMatchObject({ code: 'EROFS' });
  const again = await mountForTest(device);
  expect(await again.readdir('/')).toEqual([]);
  await finish(again, device);
});
