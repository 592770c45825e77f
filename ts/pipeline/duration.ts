// How long `quantize` will take: its arithmetic, counted from shapes, over rates that are measured here in a second or two.
import { canCorrect, needsFloatStates } from '../calibration/drift.js';
import { sumOf } from '../common/numbers.js';
import {
  isTwoSided,
  needsCalibration,
  needsHiddenStates,
  readsHessian,
  usesFisher,
} from '../recipes/needs.js';
import type { LayerSettings } from '../recipes/schema.js';
import { type Graph, type Layer, prunedGraph, wholeGraph } from '../runtime/graph.js';
import { inputOf, ownLayers, partsOf, type Stage, stagesOf } from '../runtime/stage.js';
import type { Solver } from '../solve/context.js';
import type { FittedRequest } from './quantize-options.js';
import { measureRates, type Rates } from './rates.js';
import { roundsOf } from './stage-solver.js';

type Job = FittedRequest & { samplesText: boolean };

/** A smaller model is done before the measurement would pay. */
const FEWEST_WEIGHTS = 1e8;
/** Of the products' rates: attention has a softmax, and sampling has small batches. */
const [ATTENTION_SHARE, SAMPLING_SHARE] = [0.5, 0.6];

/** Whole jobs took 1.3 to 1.5 times the count: the rates are of short runs in the cache, and lesser work is left out. */
const OVERHEAD = 1.4;

const weightsOf = ({ outputs, inputs }: Layer): number => outputs * inputs;

class Forecast {
  readonly #tokens: number;
  readonly #runs: boolean;
  readonly #corrective: boolean;

  constructor(
    private readonly job: Job,
    private readonly rates: Rates,
  ) {
    const { recipe, settings, model, size } = job;
    this.#tokens = size.samples * size.length;
    this.#runs = needsHiddenStates(recipe, settings, wholeGraph(model.architecture).graph);
    this.#corrective = needsFloatStates(recipe, settings, model.architecture, this.#tokens);
  }

  sampling(): number {
    const { graph } = wholeGraph(this.job.source.architecture);
    return this.job.samplesText && this.#runs ? this.#pass(graph, () => true) / SAMPLING_SHARE : 0;
  }

  /** One that is saved only runs. The last stage does not. */
  stage(stage: Stage, { isSaved, isLast }: { isSaved: boolean; isLast: boolean }): number {
    const { mode } = this.job.recipe.calibration;
    return sumOf(this.#corrective || mode === 'stepwise' ? partsOf(stage) : [stage], (part) => {
      const advancing =
        this.#pass(part.graph, () => mode !== 'parallel') +
        (this.#corrective ? this.#pass(part.graph, () => false) : 0);
      return (this.#runs && !isLast ? advancing : 0) + (isSaved ? 0 : this.#solving(part));
    });
  }

  #settings(layer: Layer): LayerSettings {
    return this.job.settings.get(layer.name)!;
  }

  #pass(graph: Graph, isPacked: (layer: Layer) => boolean): number {
    const { coarse, precise, ofLayer } = this.rates;
    const products = sumOf(graph.nodesOf('linear'), ({ layer }) => {
      const own = isPacked(layer) ? ofLayer(this.#settings(layer))?.product : undefined;
      return (2 * weightsOf(layer)) / (own ?? coarse);
    });
    const attention = sumOf(graph.nodesOf('attention'), ({ width }) => 2 * width * this.job.size.length);
    return this.#tokens * (products + attention / (ATTENTION_SHARE * precise));
  }

  #solving(part: Stage): number {
    const { coarse, precise, ofLayer } = this.rates;
    const corrects = (layer: Layer): boolean =>
      this.#corrective && canCorrect(part, layer, this.#settings(layer), this.#tokens);
    const oneByOne =
      this.job.recipe.calibration.mode === 'stepwise' && part.graph.attentionNames().length === 0;
    const solved = new Set<string>();
    let seconds = 0;
    for (const round of roundsOf(part, corrects, oneByOne)) {
      const inputs = new Map(
        round
          .filter((layer) => needsCalibration(this.#settings(layer)))
          .map((layer) => [inputOf(part, layer)!, layer]),
      );
      const observed = [...inputs.keys(), ...(corrects(round[0]!) ? [part.output] : [])];
      if (inputs.size > 0)
        seconds += this.#pass(prunedGraph(part.graph, observed), ({ name }) => solved.has(name));
      for (const layer of inputs.values()) {
        const n = layer.inputs;
        if (readsHessian(this.#settings(layer)))
          seconds += (this.#tokens * n ** 2) / coarse + n ** 3 / 3 / precise;
      }
      for (const layer of round) {
        const [settings, weights, n] = [this.#settings(layer), weightsOf(layer), layer.inputs];
        seconds += weights * (ofLayer(settings)?.secondsPerWeight ?? 0);
        if (settings.rounding.method === 'error-feedback') seconds += (weights * n) / precise;
        if (corrects(layer))
          seconds += (2 * this.#tokens * weights) / coarse + (n ** 3 / 3 + 2 * weights * n) / precise;
        solved.add(layer.name);
      }
    }
    return seconds;
  }
}

/** Undefined for a small model, and for a job with work that is not counted here. */
export async function estimateSeconds(
  solver: Solver,
  job: Job,
  isSaved: (stage: number) => boolean,
): Promise<number | undefined> {
  const { recipe, model, plan } = job;
  const { graph } = wholeGraph(model.architecture);
  const stages = stagesOf(model.architecture);
  const settings = [...job.settings.values()];
  const isCounted =
    !plan &&
    !model.architecture.pictures &&
    recipe.clipSearch.method === 'none' &&
    graph.nodesOf('experts').length === 0 &&
    !settings.some((own) => isTwoSided(own) || usesFisher(own));
  if (!isCounted || sumOf(stages.flatMap(ownLayers), weightsOf) < FEWEST_WEIGHTS) return undefined;
  const forecast = new Forecast(job, await measureRates(solver, settings));
  const ofStages = stages.map((stage, index) =>
    forecast.stage(stage, { isSaved: isSaved(index), isLast: stage === stages.at(-1) }),
  );
  return OVERHEAD * ((isSaved(0) ? 0 : forecast.sampling()) + sumOf(ofStages, Number));
}
