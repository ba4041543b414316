// One mounted volume on the page: its summary, its subvolumes, and the directory that is on show.
import { setUpCompare } from './compare.js';
import { showDetails, showHint } from './details.js';
import { arrowKeys, byId, element, formatSize, joinPath, markCurrent, parentOf, visible } from './dom.js';
import { SpaceView } from './space-view.js';
import { fillList, runTask, showError } from './tasks.js';

const byName = new Intl.Collator(undefined, { numeric: true }).compare;
const formatDate = (date) => (Number.isNaN(date.getTime()) ? '' : date.toISOString().split('T')[0]);

export class Explorer {
  /** The paths of the subvolumes, by id. */
  roots = new Map([[5, '/']]);
  directory;
  /** The bytes of all extents. */
  used = 0;

  /** A `remote` image is measured only when the user asks, since that reads all of its extent tree. */
  constructor(fs, remote) {
    this.fs = fs;
    this.remote = remote;
  }

  async start(name, path, signal) {
    const { fs } = this;
    const [subvolumes, { blocks, bsize }, { space }] = await Promise.all([
      fs.subvolumes.list(),
      fs.statfs('/'),
      fs.stats(),
    ]);
    signal.throwIfAborted();
    for (const { id, path } of subvolumes) this.roots.set(id, path);
    this.subvolumes = new Map(subvolumes.map((subvolume) => [subvolume.path, subvolume]));
    const [used, size] = [space.reduce((sum, kind) => sum + kind.used, 0), blocks * bsize];
    this.used = used;
    byId('summary').replaceChildren(
      element('h2.title', {}, visible(name)),
      element('div.gauge', { style: { '--part': `${(100 * used) / size}%` } }),
      element('p.muted', {}, `${formatSize(used)} stored in ${formatSize(size)}`),
      ...fs.warnings.map((warning) => element('p.warning', {}, visible(warning))),
    );
    const rows = [...this.roots.values()].map((path) =>
      this.link(
        path,
        'row',
        this.icon(path),
        element('span.name', {}, path === '/' ? 'Top level' : visible(path.slice(1))),
      ),
    );
    byId('subvolumes').replaceChildren(...rows);
    setUpCompare(this, subvolumes);
    byId('welcome').hidden = true;
    byId('volume').hidden = false;
    document.onkeydown = ({ key, target }) => {
      if (key === 'Backspace' && !target.matches('input, select') && this.directory) this.go(parentOf(this.directory));
    };
    this.space = new SpaceView(this);
    await this.go(path);
    if (!this.remote && !signal.aborted) await this.space.measure();
  }

  /** A button that leads to a path. */
  link(path, classes, ...children) {
    return Object.assign(element(`button.${classes}`, { onclick: () => this.go(path) }, ...children), { path });
  }

  /** The path of a file in a subvolume, as seen from the top level. */
  fullPath(root, path) {
    return path === '/' ? this.roots.get(root) : joinPath(this.roots.get(root), path.slice(1));
  }

  /** Shows a directory; or a file, beside the directory that holds it. */
  go(path) {
    showError();
    return runTask('files', 'Reading the directory', async ({ signal }) => {
      const stats = await this.fs.lstat(path);
      signal.throwIfAborted();
      const [directory, left] = [stats.isDirectory() ? path : parentOf(path), this.directory];
      const shown = stats.isDirectory() ? showHint() : showDetails(this, path, stats);
      const focused = document.activeElement;
      if (directory !== left) await this.list(directory, signal);
      const files = byId('files');
      markCurrent(files, (row) => row.path === path);
      const current = files.querySelector('[aria-current=true]');
      current?.scrollIntoView({ block: 'nearest' });
      await shown;
      if (focused.isConnected || signal.aborted) return;
      (current ?? [...files.children].find((row) => row.path === left) ?? files.querySelector('button'))?.focus();
      arrowKeys(files);
    });
  }

  async list(directory, signal) {
    const entries = await this.fs.readdir(directory, { withFileTypes: true });
    entries.sort((first, second) => second.isDirectory() - first.isDirectory() || byName(first.name, second.name));
    const row = (entry) => this.row(joinPath(directory, entry.name), entry);
    await fillList(byId('files'), entries, row, signal);
    if (entries.length === 0) byId('files').append(element('p.empty', {}, 'This directory is empty.'));
    this.directory = directory;

    const names = directory.split('/').filter(Boolean);
    const crumbs = names.map((name, i) => this.link(`/${names.slice(0, i + 1).join('/')}`, 'crumb', visible(name)));
    byId('crumbs').replaceChildren(this.link('/', 'crumb', 'Top level'), ...crumbs);
    arrowKeys(byId('crumbs'));
    let root = directory;
    while (root !== '/' && !this.subvolumes.has(root)) root = parentOf(root);
    markCurrent(byId('subvolumes'), ({ path }) => path === root);
    this.space.draw();
  }

  /** One damaged inode must not hide its neighbours, so a row does without the attributes that cannot be read. */
  async row(path, entry) {
    const stats = await this.fs.lstat(path).catch(() => undefined);
    return this.link(
      path,
      'row',
      this.icon(path, entry),
      element('span.name', {}, visible(entry.name)),
      element('span.figure', {}, stats?.isFile() && formatSize(stats.size)),
      element('span.figure.date', {}, stats ? formatDate(stats.mtime) : 'unreadable'),
    );
  }

  icon(path, entry) {
    const subvolume = this.subvolumes.get(path);
    let kind = entry?.isDirectory() ? 'directory' : entry?.isSymbolicLink() ? 'link' : 'file';
    if (subvolume || path === '/') kind = subvolume?.parentUuid ? 'snapshot' : 'subvolume';
    return element(`i.icon.${kind}`, { role: 'img', ariaLabel: kind, title: kind });
  }
}
