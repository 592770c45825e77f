// How far the loop over the stages has come, and how long it will take.
import type { HiddenStates } from '../calibration/hidden-states.js';
import { sumOf } from '../common/numbers.js';
import type { JobOptions } from '../common/progress.js';
import { needsCalibration } from '../recipes/needs.js';
import type { LayerSettings } from '../recipes/schema.js';
import type { Layer } from '../runtime/graph.js';
import { ownLayers, type Stage } from '../runtime/stage.js';

/** Units of progress, roughly in proportion to time. */
export function effortOf(
  layer: Layer,
  { settings, states }: { settings: ReadonlyMap<string, LayerSettings>; states?: HiddenStates },
): { gather: number; solve: number } {
  const passes = layer.role === 'block' && needsCalibration(settings.get(layer.name)!) ? states!.batches : 0;
  const weights = layer.outputs * layer.inputs;
  return { gather: weights * passes, solve: 4 * weights };
}

export type Work = keyof ReturnType<typeof effortOf>;

type Job = JobOptions & Parameters<typeof effortOf>[1];

/**
 * The work within a decoder layer is too uneven to tell time by, but the decoder layers are alike. So there is no estimate
 * until one has been timed whole.
 */
export class StageProgress {
  readonly #total: number;
  #done: number;
  readonly #left: Set<Stage>;
  #stageBegan: number;
  #lastReport: number;
  #solving = 0;
  /** Of the decoder layers that this run has finished. Times are in milliseconds. */
  readonly #timed = { count: 0, time: 0, solving: 0, weights: 0 };

  constructor(
    private readonly job: Job,
    private readonly stages: readonly Stage[],
    left: readonly Stage[],
    private readonly now: () => number = () => performance.now(),
  ) {
    const effortOfAll = (some: readonly Stage[]): number =>
      sumOf(
        some.flatMap(ownLayers).map((layer) => effortOf(layer, job)),
        ({ gather, solve }) => gather + solve,
      );
    this.#left = new Set(left);
    this.#total = effortOfAll(stages);
    this.#done = this.#total - effortOfAll(left);
    this.#stageBegan = this.#lastReport = now();
    this.add('gather', 0);
  }

  add(work: Work, effort: number): void {
    const now = this.now();
    if (work === 'solve') this.#solving += now - this.#lastReport;
    this.#lastReport = now;
    this.#done += effort;
    const estimate = this.#timed.count > 0 && { secondsLeft: this.#timeLeft(now) / 1000 };
    this.job.onProgress?.({ stage: 'quantize', done: this.#done, total: this.#total, ...estimate });
  }

  endStage(stage: Stage): void {
    const [now, timed] = [this.now(), this.#timed];
    if (this.#left.delete(stage) && stage !== this.stages[0] && stage !== this.stages.at(-1)) {
      timed.count++;
      timed.time += now - this.#stageBegan;
      timed.solving += this.#solving;
      timed.weights += sumOf(ownLayers(stage), ({ outputs, inputs }) => outputs * inputs);
    }
    this.#stageBegan = this.#lastReport = now;
    this.#solving = 0;
  }

  #timeLeft(now: number): number {
    const { count, time, solving, weights } = this.#timed;
    const methodOf = ({ name }: Layer): string => {
      const own = this.job.settings.get(name)!;
      if (own.rounding.method === 'error-feedback') return own.rounding.method;
      return `${own.weights.format} ${own.scales.rule}`;
    };
    const usual = methodOf(ownLayers(this.stages[1]!)[0]!);
    // A head is large, and takes as long for each weight unless it is rounded in another way, as a rule a quicker one.
    const ofHead = (layer: Layer): number =>
      methodOf(layer) === usual ? (solving / weights) * layer.outputs * layer.inputs : time / count;
    const [current = 0, ...later] = [...this.#left].map((stage) =>
      stage === this.stages.at(-1) ? sumOf(ownLayers(stage), ofHead) : time / count,
    );
    return Math.max(0, current - (now - this.#stageBegan)) + sumOf(later, (own) => own);
  }
}
