// Paths as text alone, as `node:path` treats them. A relative one starts at the top of the volume.

/** The path without `.`, `..` and doubled slashes. */
export function normalize(path: string): string {
  const absolute = path.startsWith('/');
  const names: string[] = [];
  for (const name of path.split('/')) {
    if (name === '..' && names.length > 0 && names.at(-1) !== '..') names.pop();
    else if (name !== '' && name !== '.' && !(name === '..' && absolute)) names.push(name);
  }
  return absolute ? `/${names.join('/')}` : names.join('/') || '.';
}

export function join(directory: string, name: string): string {
  return normalize(directory === '' ? name : `${directory}/${name}`);
}

export function absolute(path: string): string {
  return normalize(`/${path}`);
}

export function dirname(path: string): string {
  return path.replace(/\/?[^/]+\/*$/, '') || (path.startsWith('/') ? '/' : '.');
}

/** Whether `path` is `ancestor` or lies below it. */
export function startsWithPath(path: string, ancestor: string): boolean {
  const prefix = absolute(ancestor);
  return prefix === '/' || `${absolute(path)}/`.startsWith(`${prefix}/`);
}
