/**
 * Divides a rectangle among parts, which come largest first, into tiles that are as nearly square as rows allow.
 * Gives `{ part, x, y, width, height }` for each.
 */
export function layOut(parts, { x, y, width, height }) {
  const tiles = [];
  let left = parts.reduce((sum, { bytes }) => sum + bytes, 0);
  for (let first = 0; first < parts.length;) {
    const across = Math.min(width, height);
    const depthOf = (bytes) => (Math.max(width, height) * bytes) / left;
    const worstShape = (last, bytes) => {
      const shape = (part) => (across * part.bytes) / bytes / depthOf(bytes);
      return Math.max(shape(parts[first]), 1 / shape(parts[last]));
    };
    let [last, bytes] = [first, parts[first].bytes];
    while (last + 1 < parts.length && worstShape(last + 1, bytes + parts[last + 1].bytes) <= worstShape(last, bytes)) {
      bytes += parts[++last].bytes;
    }
    const [depth, upright] = [depthOf(bytes), width >= height];
    for (let at = 0; first <= last; first++) {
      const part = parts[first];
      const length = (across * part.bytes) / bytes;
      tiles.push(
        upright
          ? { part, x, y: y + at, width: depth, height: length }
          : { part, x: x + at, y, width: length, height: depth },
      );
      at += length;
    }
    if (upright) [x, width] = [x + depth, width - depth];
    else [y, height] = [y + depth, height - depth];
    left -= bytes;
  }
  return tiles;
}
