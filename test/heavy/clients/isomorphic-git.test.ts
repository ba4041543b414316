// test/api/programs.test.ts gives it a volume itself, and has git judge the repository.
import git from 'isomorphic-git';
import { expect, it } from 'vitest';
import { withNodeFs } from './volume.js';

const author = { name: 'Example', email: 'example@example.com' };

it.each([
  ['promises', (fs) => fs],
  ['callbacks', (fs) => Object.fromEntries(Object.entries(fs).filter(([name]) => name !== 'promises'))],
])('isomorphic-git branches, merges and checks out with %s', (_, shape) =>
  withNodeFs({ '/repo/src/a': 'one\n' }, { synchronous: false }, async (fs, volume) => {
    const repo = { fs: shape(fs), dir: '/repo' };
    const commit = async (message) => {
      await git.add({ ...repo, filepath: '.' });
      await git.commit({ ...repo, author, message });
    };
    await git.init({ ...repo, defaultBranch: 'main' });
    await commit('First');
    await git.branch({ ...repo, ref: 'side', checkout: true });
    await volume.writeFile('/repo/tool', '#!/bin/sh\n', { mode: 0o755 });
    await volume.symlink('src/a', '/repo/link');
    await commit('Side');

    await git.checkout({ ...repo, ref: 'main' });
    expect((await volume.readdir('/repo')).sort()).toEqual(['.git', 'src']);
    await volume.appendFile('/repo/src/a', 'two\n');
    await commit('Second');
    await git.merge({ ...repo, author, theirs: 'side', message: 'Merge' });
    await git.checkout({ ...repo, ref: 'main' });

    expect(await volume.readFile('/repo/link', 'utf8')).toBe('one\ntwo\n');
    expect((await volume.stat('/repo/tool')).mode).toBe(0o100755);
    expect(await git.statusMatrix(repo)).toEqual(['link', 'src/a', 'tool'].map((path) => [path, 1, 1, 1]));
    const messages = (await git.log(repo)).map(({ commit }) => commit.message.trim());
    expect(messages.sort()).toEqual(['First', 'Merge', 'Second', 'Side']);
  }),
);
