import { formatSize } from '../base/size.js';

const REDRAW_MILLISECONDS = 100;
const BAR_WIDTH = 20;
const CLEAR_LINE = '\r\x1b[K';

function formatDuration(seconds: number): string {
  const [hours, minutes, rest] = [seconds / 3600, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  const two = (part: number): string => String(part).padStart(2, '0');
  return hours > 0 ? `${hours}:${two(minutes)}:${two(rest)}` : `${minutes}:${two(rest)}`;
}

/** The bar after `seconds`, for work in bytes. Without a total there is only the amount and the rate. */
export function describeProgress(done: number, total: number, seconds: number): string {
  const rate = done / Math.max(seconds, 0.001);
  const speed = `${formatSize(Math.round(rate))}/s`;
  if (total <= 0) return `${formatSize(done)}, ${speed}`;
  const share = Math.min(done / total, 1);
  const bar = '#'.repeat(Math.round(share * BAR_WIDTH)).padEnd(BAR_WIDTH, '-');
  const left = rate > 0 ? `, ${formatDuration(Math.ceil(Math.max(total - done, 0) / rate))} left` : '';
  return `[${bar}] ${Math.floor(share * 100)}% of ${formatSize(total)}, ${speed}${left}`;
}

/** One line of a terminal, which is redrawn as the work goes on. */
export class ProgressBar {
  private readonly started = performance.now();
  private drawn?: number;

  readonly update = ({ done, total }: { done: number; total: number }): void => {
    const now = performance.now();
    if (this.drawn !== undefined && now - this.drawn < REDRAW_MILLISECONDS) return;
    this.drawn = now;
    const line = describeProgress(done, total, (now - this.started) / 1000);
    process.stderr.write(CLEAR_LINE + line.slice(0, (process.stderr.columns || 80) - 1));
  };

  clear(): void {
    if (this.drawn !== undefined) process.stderr.write(CLEAR_LINE);
    this.drawn = undefined;
  }
}
