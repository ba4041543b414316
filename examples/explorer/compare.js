// What changed between two snapshots.
import { byId, element, joinPath, visible } from './dom.js';
import { cancelTasks, fillList, runTask, showError } from './tasks.js';

const CHANGES = ['added', 'removed', 'modified', 'renamed'];

export function setUpCompare(explorer, subvolumes) {
  const form = byId('compare');
  const { from, to } = form.elements;
  const snapshots = subvolumes.filter(({ readOnly }) => readOnly);
  const choices = snapshots.length > 1 ? snapshots : subvolumes;
  form.hidden = subvolumes.length < 2;
  [from, to].forEach((select, side) => {
    select.replaceChildren(
      ...subvolumes.map(({ id, path }) => element('option', { value: id }, visible(path.slice(1)))),
    );
    select.value = choices.at(side - 2)?.id;
  });
  form.onsubmit = (event) => {
    event.preventDefault();
    showError();
    compare(explorer, ...[from, to].map(({ value }) => explorer.roots.get(Number(value))));
  };
}

function compare(explorer, older, newer) {
  cancelTasks('extents', 'owners');
  return runTask('details', 'Comparing', async ({ signal }) => {
    const differences = [];
    for await (const batch of explorer.fs.diff(older, newer).batches()) {
      signal.throwIfAborted();
      for (const difference of batch) differences.push(difference);
    }
    const row = ({ path, change, from }) => {
      const name = from === undefined ? visible(path) : `${visible(from)} → ${visible(path)}`;
      const snapshot = change === 'removed' ? older : newer;
      const target = path === '/' ? snapshot : joinPath(snapshot, path.slice(1));
      return explorer.link(
        target,
        'row',
        element(`span.badge.${change}`, {}, change),
        element('span.name', { title: name }, name),
      );
    };
    const list = element('div.list', { role: 'group', ariaLabel: 'Differences' });
    await fillList(list, differences, row, signal);
    const counts = CHANGES.map((kind) => `${differences.filter(({ change }) => change === kind).length} ${kind}`);
    byId('details').replaceChildren(
      element('div.heading', {}, element('h2.title', {}, `${visible(older)} → ${visible(newer)}`)),
      element('p.muted', {}, differences.length > 0 ? counts.join(' · ') : 'Nothing differs.'),
      list,
    );
  });
}
