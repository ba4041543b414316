import { expect, it } from 'vitest';
import { compareIdentities } from '../api/differential/identities.js';
import { describeWith } from '../support/judges.js';
import { runFactor, seed } from '../support/property.js';

const REFUSALS = {
  EACCES:
    'mkdir writeFile symlink link rename unlink rmdir open readFile readdir lstat access truncate lgetxattr lsetxattr',
  EPERM: 'chmod chown utimes link rename unlink lsetxattr lremovexattr',
};

describeWith('linux', 'python3')('users', () => {
  it('are judged as on Linux, in every call', async () => {
    const seen = new Set();
    for (let round = 1; round <= 10 * runFactor; round++) await compareIdentities(seed + round, 2000, seen);
    const expected = Object.entries(REFUSALS).flatMap(([code, names]) =>
      names.split(' ').flatMap((name) => [`${name} ${code}`, `${name} done`]),
    );
    expect(expected.filter((each) => !seen.has(each))).toEqual([]);
  }, 600_000);
});
