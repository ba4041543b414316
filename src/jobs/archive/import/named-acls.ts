import { hasCode } from '../../../base/errors.js';
import { MiB } from '../../../base/size.js';
import { decodeText } from '../../../base/text.js';
import { type InodeFinder, readData } from '../../../files/data/read.js';
import type { Inode } from '../../../files/inode/inode.js';
import { findAgain } from '../../../files/inode/storage.js';
import { setXattr } from '../../../files/inode/xattrs.js';
import type { InodeId } from '../../../files/memory/open-files.js';
import { resolveInode } from '../../../files/path/resolve.js';
import type { FileAccess, FileState, Writer } from '../../../files/state.js';
import { ACCESS_ACL, modeWithoutAcl } from '../../../format/acl.js';
import { Mode } from '../../../format/inode-item.js';
import { pace } from '../../../task/scheduler.js';
import type { Task } from '../../../task/task.js';
import { type Accounts, parseAccounts, resolveAcl } from '../acl-text.js';
import { narrowedDefaultAcl } from '../dropped-acls.js';
import { joinPath, type Omit, type TreeEntry } from '../entry.js';
import type { ImportAllocator } from './allocator.js';

const LARGEST_ACCOUNT_FILE = 64 * MiB;

interface Waiting {
  readonly id: InodeId;
  readonly path: string;
  readonly acls: NonNullable<TreeEntry['namedAcls']>;
}

function keyOf({ subvolume, id }: Inode): string {
  return `${subvolume.id} ${id}`;
}

/** The ACLs that give users or groups by name. They wait for the end, as etc/passwd may be an archive's last member. */
export class NamedAcls {
  private readonly waiting = new Map<string, Waiting>();
  private accounts?: Accounts;
  /** The import's transaction. */
  private generation = 0;

  constructor(
    /** Where the tree's top goes. */
    private readonly top: string,
    private readonly room: ImportAllocator,
    private readonly omit: Omit,
  ) {}

  /** Notes what the latest entry for an inode says. */
  note(writer: Writer, inode: Inode, { path, namedAcls: acls }: TreeEntry): void {
    this.generation = writer.generation;
    if (acls) this.waiting.set(keyOf(inode), { id: inode.identity, path, acls });
    else if (this.waiting.size > 0) this.waiting.delete(keyOf(inode));
  }

  /** What is waiting for an inode. */
  of(inode: Inode): TreeEntry['namedAcls'] {
    return this.waiting.get(keyOf(inode))?.acls;
  }

  /** Reads the names, once all data is stored. */
  *loadAccounts(access: FileAccess): Task<void> {
    if (this.waiting.size === 0) return;
    const users = parseAccounts(yield* this.readImported(access, 'etc/passwd'));
    this.accounts = { users, groups: parseAccounts(yield* this.readImported(access, 'etc/group')) };
  }

  /** Sets each ACL, or reports it and narrows what takes its place. */
  *apply(writer: Writer): Task<void> {
    for (const { id, path, acls } of this.waiting.values()) {
      for (const [name, rules] of acls) {
        yield* this.room.reserve(writer, 3);
        const inode = yield* findAgain(writer.state, id);
        if (!inode) break;
        const xattr = resolveAcl(rules, this.accounts);
        if (xattr instanceof Uint8Array) {
          yield* setXattr(writer, inode, name, xattr);
          continue;
        }
        const why = `${xattr.unknown} is not in the archive's etc/passwd or etc/group`;
        this.omit(path, `its ACL was left out, as ${why}: make the archive with --xattrs`);
        if (name === ACCESS_ACL && inode.type !== Mode.SYMLINK) {
          inode.item.mode = modeWithoutAcl(inode.item.mode, rules);
          yield* this.room.save(writer, inode);
        } else if (inode.type === Mode.DIRECTORY) yield* setXattr(writer, inode, name, narrowedDefaultAcl(rules));
      }
      yield* pace();
    }
  }

  /** The text of a file that this import has made. An older one may be of another system, with other ids. */
  private *readImported(access: FileAccess, path: string): Task<string> {
    try {
      const find: InodeFinder<FileState> = (state) => resolveInode(state, joinPath(this.top, path));
      const { type, item } = yield* access.read(find);
      if (type !== Mode.FILE || item.generation !== this.generation || item.size > LARGEST_ACCOUNT_FILE) return '';
      return decodeText(yield* readData(access, find, 0, item.size, (count) => new Uint8Array(count)));
    } catch (error) {
      if (['ENOENT', 'ENOTDIR', 'ELOOP', 'ENAMETOOLONG'].some((code) => hasCode(error, code))) return '';
      throw error;
    }
  }
}
