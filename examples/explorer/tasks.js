// The work in progress, and its failures.
import { arrowKeys, byId, element, visible } from './dom.js';

const PAGE = 200;
/** By the part of the page that each one fills. */
const running = new Map();

function showProgress() {
  const task = [...running.values()].at(-1);
  const bar = byId('progress');
  bar.hidden = !task;
  if (task?.fraction >= 0) bar.value = task.fraction;
  else bar.removeAttribute('value');
  const text = task ? `${task.text}…` : 'Ready';
  if (byId('status').textContent !== text) byId('status').textContent = text;
}

export function showError(error) {
  byId('error').textContent = error ? visible(error.message) : '';
  byId('error').hidden = !error;
}

export function cancelTasks(...parts) {
  for (const part of parts) running.get(part)?.controller.abort();
}

/** Runs `work({ signal, onProgress })` in place of the last task for the same part of the page. */
export async function runTask(part, text, work) {
  cancelTasks(part);
  const task = { text, controller: new AbortController() };
  const { signal } = task.controller;
  running.set(part, task);
  showProgress();
  const onProgress = ({ done, total }) => {
    signal.throwIfAborted();
    task.fraction = done / total;
    showProgress();
  };
  try {
    await work({ signal, onProgress });
  } catch (error) {
    if (!signal.aborted) showError(error);
  } finally {
    if (running.get(part) === task) running.delete(part);
    showProgress();
  }
}

/** Fills `list` with `await render(item)` for the first items, and a button for more. */
export async function fillList(list, items, render, signal) {
  let shown = 0;
  const nextPage = async (signal) => {
    const page = await Promise.all(items.slice(shown, (shown += PAGE)).map(render));
    signal.throwIfAborted();
    if (shown >= items.length) return page;
    return [...page, element('button.row.more', { onclick: showMore }, `Show more (${items.length - shown} left)`)];
  };
  const showMore = ({ currentTarget: button }) => {
    button.onclick = null;
    return runTask(list, 'Loading more', async ({ signal }) => {
      const page = await nextPage(signal);
      if (!button.isConnected) return;
      button.replaceWith(...page);
      page[0].focus();
      arrowKeys(list);
    });
  };
  list.replaceChildren(...(await nextPage(signal)));
  arrowKeys(list);
}
