import { Presets, SingleBar } from 'cli-progress';
import { megabytes, printable } from '../common/display.js';
import type { Progress } from '../common/progress.js';

/** Stages shorter than this are not worth showing. */
const QUIET_MS = 300;
const LINE_EVERY_MS = 10_000;

/** Those whose units take about equal times. Any other has an estimate only if it reports one. */
const EVEN_STAGES = ['download', 'sample', 'gradients', 'search', 'train', 'evaluate', 'export'];

/** A rate is trusted once it has held for this long, or for this part of the work. */
const SETTLED_MS = 60_000;
const SETTLED_SHARE = 0.05;

interface Moment {
  time: number;
  done: number;
}

/** Each stage's progress: a bar on a terminal, and otherwise a plain line every 10 seconds. */
export class ProgressDisplay {
  #bar: SingleBar | undefined;
  #stage: string | undefined;
  #entry: string | undefined;
  #startedAt = 0;
  #shownAt = -Infinity;
  /** The first report after the stage's start, whose time includes setting up. */
  #first: Moment | undefined;

  constructor(
    private readonly output: NodeJS.WriteStream = process.stderr,
    private readonly now: () => number = () => performance.now(),
  ) {}

  readonly update = (progress: Progress): void => {
    const { stage, done, total, entry, loss, memoryBytes, diskBytes } = progress;
    if (progress.notice) return void this.output.write(`${this.#bar ? '\n' : ''}${progress.notice}\n`);
    const time = this.now();
    if (entry !== undefined && entry !== this.#entry) {
      this.stop();
      this.#entry = entry;
      this.output.write(`Working on ${printable(entry)}\n`);
    }
    if (stage !== this.#stage || done === 0) {
      this.stop();
      [this.#stage, this.#startedAt] = [stage, time];
    } else {
      this.#first ??= { time, done };
    }
    if (memoryBytes)
      this.output.write(
        `This needs about ${megabytes(memoryBytes)} of memory${diskBytes ? ` and ${megabytes(diskBytes)} of disk` : ''}.\n`,
      );
    if (progress.seconds) this.output.write(`It will take about ${formatDuration(progress.seconds)}.\n`);
    if (!this.#bar && (time - this.#startedAt < QUIET_MS || done >= total)) return;

    const seconds = progress.secondsLeft ?? this.#secondsByRate(progress, time);
    const left = seconds === undefined ? '' : `  ${formatDuration(seconds)} left in this stage`;
    const notes = left + (loss === undefined ? '' : `  loss ${loss.toFixed(3)}`) + showShares(progress);
    if (this.output.isTTY) return this.#drawBar(progress, notes);
    if (time - this.#shownAt < LINE_EVERY_MS) return;
    this.#shownAt = time;
    this.output.write(`${stage} ${Math.floor((100 * done) / total)}%${notes}\n`);
  };

  stop(): void {
    this.#bar?.stop();
    this.#bar = this.#stage = this.#first = undefined;
    this.#shownAt = -Infinity;
  }

  #secondsByRate({ stage, done, total }: Progress, time: number): number | undefined {
    if (!this.#first || !EVEN_STAGES.includes(stage)) return undefined;
    const [work, spent] = [done - this.#first.done, time - this.#first.time];
    const isSettled = spent >= SETTLED_MS || work >= SETTLED_SHARE * (total - this.#first.done);
    return work > 0 && isSettled ? ((total - done) * spent) / work / 1000 : undefined;
  }

  #drawBar({ stage, done, total }: Progress, notes: string): void {
    if (this.#bar) return this.#bar.update(done, { notes });
    const format = `${stage.padEnd(9)} {bar} {percentage}%{notes}`;
    this.#bar = new SingleBar(
      { format, barsize: 30, linewrap: true, stream: this.output },
      Presets.shades_classic,
    );
    this.#bar.start(total, done, { notes });
  }
}

const SHOWN_WORKERS = 8;

function showShares({ workers = [] }: Progress): string {
  const shown = workers.toSorted((a, b) => b.share - a.share).slice(0, SHOWN_WORKERS);
  const others = workers.length > shown.length ? `  and ${workers.length - shown.length} more` : '';
  return shown.map(({ name, share }) => `  ${name} ${Math.round(100 * share)}%`).join('') + others;
}

function formatDuration(seconds: number): string {
  const whole = Math.ceil(seconds);
  if (whole < 60) return `${whole}s`;
  if (whole < 3600) return `${Math.floor(whole / 60)}m ${whole % 60}s`;
  return `${Math.floor(whole / 3600)}h ${Math.floor(whole / 60) % 60}m`;
}
