import { exportTar, type ImportOptions, importTar } from '../../../../api/images/archives.js';
import { concatBytes, NO_BYTES } from '../../../../base/bytes.js';
import { encodeText } from '../../../../base/text.js';
import { ACCESS_ACL } from '../../../../format/acl.js';
import { parseAcl, resolveAcl } from '../../../../jobs/archive/acl-text.js';
import { BLOCK, Field, padding, type Place, sumHeader } from '../../../../jobs/archive/tar/header.js';
import { encodeRecords } from '../../../../jobs/archive/tar/pax.js';
import type { Owner } from '../actor.js';
import { copyTree, newNode, type State } from '../model.js';
import type { Actions } from './common.js';

/** A member of a ustar archive, with the mode 755. Our own writer would name no user in an ACL. */
function member(name: string, data = NO_BYTES, type = '0'): Uint8Array {
  const bytes = new Uint8Array(BLOCK + data.length + padding(data.length));
  const put = ([at]: Place, text: string): void => bytes.set(encodeText(text), at);
  put(Field.NAME, name);
  put(Field.MODE, '0000755');
  put(Field.SIZE, data.length.toString(8));
  put(Field.MTIME, '1');
  put(Field.TYPE, type);
  put(Field.MAGIC, 'ustar\x0000');
  put(Field.CHECKSUM, sumHeader(bytes).toString(8));
  bytes.set(data, BLOCK);
  return bytes;
}

/** An import is a transaction too, and so turns blocking writes away. */
const importInto = ({ run }: Owner, tar: Uint8Array, options: ImportOptions): Promise<unknown> =>
  run.holdingTransaction(() => importTar(run.fs, tar, options));

/** Exporting and importing tar archives. */
export const ARCHIVE_ACTIONS: Actions = {
  import: {
    weight: 0.7,
    outside: true,
    act({ client }) {
      const from = client.any(({ kind, root }) => kind === 'directory' && !root)?.path;
      if (!from) return undefined;
      const to = client.newPath();
      const call = async () => {
        const parts = [];
        for await (const part of exportTar(client.run.fs, from)) parts.push(part);
        await importInto(client, concatBytes(parts), { to, dedupe: client.pick.chance(0.5) });
      };
      return client.do(`export ${from} and import it as ${to}`, { call, apply: (state) => copyTree(state, from, to) });
    },
  },
  /** An ACL that names a user is set, or dropped, in a last pass. */
  importAcl: {
    weight: 0.4,
    outside: true,
    act({ client }) {
      const [to, known] = [client.newPath(), client.pick.chance(0.5)];
      const passwd = encodeText(`${known ? 'ann' : 'bob'}:x:1000:1000::/:`);
      const text = 'user::rwx,user:ann:---,group::r-x,mask::r-x,other::r-x';
      const acl = encodeRecords([['SCHILY.acl.access', encodeText(text)]]);
      const tar = concatBytes([
        member('h', acl, 'x'),
        member('file'),
        member('etc/passwd', passwd),
        new Uint8Array(2 * BLOCK),
      ]);
      const xattrs = { [ACCESS_ACL]: resolveAcl(parseAcl(text.replace('ann', '1000'))!) as Uint8Array };
      const apply = (state: State) => {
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
};
