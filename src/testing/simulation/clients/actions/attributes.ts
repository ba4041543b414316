import type { Files } from '../../../../api/files.js';
import { ACCESS_ACL, aclWithMode, decodeAcl, encodeAcl } from '../../../../format/acl.js';
import type { Picker } from '../../picker.js';
import type { Entry } from '../actor.js';
import { type Node, type State, update } from '../model.js';
import { type Action, type Actions, onFile } from './common.js';

type Setting = [call: (fs: Files, path: string) => Promise<void>, changes: Partial<Node>];

/** One call that changes fields of a file's inode. */
const setting = (name: string, weight: number, plan: (pick: Picker, file: Entry) => Setting | undefined): Action =>
  onFile(weight, (actor, file, pick) => {
    const planned = plan(pick, file);
    if (!planned) return undefined;
    const [call, changes] = planned;
    const apply = (state: State) => update(state, file.path, changes);
    return actor.do(`${name} ${file.path}`, { call: () => call(actor.fs, file.path), apply });
  });

/** Changing the fields and xattrs of a file. */
export const ATTRIBUTE_ACTIONS: Actions = {
  chmod: setting('chmod', 1, (pick, { xattrs }) => {
    const mode = 0o600 | pick.below(0o100);
    const acl = xattrs[ACCESS_ACL] && encodeAcl(aclWithMode(decodeAcl(xattrs[ACCESS_ACL])!, mode));
    return [(fs, path) => fs.chmod(path, mode), { mode, xattrs: acl ? { ...xattrs, [ACCESS_ACL]: acl } : xattrs }];
  }),
  chown: setting('chown', 0.5, (pick) => {
    const uid = pick.below(1000);
    return [(fs, path) => fs.chown(path, uid, uid), { uid }];
  }),
  utimes: setting('utimes', 0.3, (pick) => {
    const [accessed, modified] = [pick.below(1e9), pick.below(1e9)];
    return [(fs, path) => fs.utimes(path, accessed, modified), {}];
  }),
  setxattr: setting('setxattr', 2, (pick, { xattrs }) => {
    const [name, value] = [`user.${pick.one('xyz')}`, pick.data(900)];
    return [(fs, path) => fs.setxattr(path, name, value), { xattrs: { ...xattrs, [name]: value } }];
  }),
  removexattr: setting('removexattr', 1, (_, { xattrs }) => {
    const [first, ...rest] = Object.entries(xattrs);
    return first && [(fs, path) => fs.removexattr(path, first[0]), { xattrs: Object.fromEntries(rest) }];
  }),
};
