import { Presets, SingleBar } from 'cli-progress';
import { megabytes } from '../common/display.js';
import type { Progress } from '../common/progress.js';

/** Stages shorter than this are not worth a bar. */
const QUIET_MS = 300;

/** A bar for each stage on standard error, with the time remaining. Without a terminal, a line every 10 seconds. */
export class ProgressDisplay {
  #bar: SingleBar | undefined;
  #stage: string | undefined;
  #startedAt = 0;
  /** A resumed stage does not start from nothing. */
  #doneBefore = 0;

  readonly update = ({ stage, done, total, loss, memoryBytes, diskBytes }: Progress): void => {
    if (stage !== this.#stage || done === 0) {
      this.stop();
      this.#stage = stage;
      this.#startedAt = performance.now();
      this.#doneBefore = done;
    }
    if (memoryBytes)
      console.error(
        `This needs about ${megabytes(memoryBytes)} of memory and ${megabytes(diskBytes!)} of disk.`,
      );
    const elapsed = performance.now() - this.#startedAt;
    if (!this.#bar && (elapsed < QUIET_MS || done >= total)) return;
    // The library estimates from its last few updates, which swing with the phase of a decoder layer.
    const left = formatDuration(((total - done) / Math.max(done - this.#doneBefore, 1)) * (elapsed / 1000));
    const shown = { left, loss: loss === undefined ? '' : `  loss ${loss.toFixed(3)}` };
    if (this.#bar) return this.#bar.update(done, shown);
    const format = `${stage.padEnd(9)} {bar} {percentage}%  {left} left{loss}`;
    this.#bar = new SingleBar(
      { format, barsize: 30, noTTYOutput: true, notTTYSchedule: 10_000, linewrap: true },
      Presets.shades_classic,
    );
    this.#bar.start(total, done, shown);
  };

  stop(): void {
    this.#bar?.stop();
    this.#bar = undefined;
    this.#stage = undefined;
  }
}

function formatDuration(seconds: number): string {
  const whole = Math.ceil(seconds);
  if (whole < 60) return `${whole}s`;
  if (whole < 3600) return `${Math.floor(whole / 60)}m ${whole % 60}s`;
  return `${Math.floor(whole / 3600)}h ${Math.floor(whole / 60) % 60}m`;
}
