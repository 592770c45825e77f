// Solves the layers of one stage: gathers the statistics of their inputs, and then takes them in turn.
import { type CalibratedInput, solveOn } from '../calibration/calibrated-input.js';
import { canCorrect, type Drift, writerOf } from '../calibration/drift.js';
import { RoutedTokens } from '../calibration/expert-tokens.js';
import { gatherStatistics } from '../calibration/gather.js';
import type { HiddenStates } from '../calibration/hidden-states.js';
import type { KeptInputs } from '../calibration/kept-inputs.js';
import { mapAtOnce } from '../common/concurrency.js';
import { sumOf } from '../common/numbers.js';
import type { PackedLayer } from '../formats/packed-layer.js';
import { type Scope, withScope } from '../native/memory.js';
import { needsCalibration, usesFisher } from '../recipes/needs.js';
import type { LayerSettings } from '../recipes/schema.js';
import { readFloatWeights } from '../runtime/float-weights.js';
import { type Layer, type NodeOf, prunedGraph, type Value, withoutExperts } from '../runtime/graph.js';
import { layersInMemory, loadStage, type Parameters } from '../runtime/parameters.js';
import { inputOf, ownLayers, type Stage } from '../runtime/stage.js';
import type { ModelFiles } from '../runtime/tensors.js';
import type { SolveContext } from '../solve/context.js';
import type { OutputFisher, SolveRequest, WeightedSample } from '../solve/request.js';
import { effortOf, type Work } from './stage-progress.js';

export interface StageProblem extends SolveContext {
  model: ModelFiles;
  settings: ReadonlyMap<string, LayerSettings>;
  /** Absent when no layer needs calibration. */
  states?: HiddenStates;
  /** The float model's states after the stage, if layers are corrected toward them. */
  floatStates?: HiddenStates;
  /** How much each token's error counts. By default they count alike. */
  tokenWeights?: Float32Array;
  /** Whether each layer calibrates on all those before it as they are packed. */
  oneByOne?: boolean;
  keptInputs?: KeptInputs;
  /** Of the layers whose rounding is two-sided. */
  fishers?: ReadonlyMap<string, OutputFisher>;
  /** For the Fisher metric. */
  weighted?(scope: Scope): Promise<ReadonlyMap<string, WeightedSample>>;
  /** With a pool: the states are no longer needed, though the last solves are still out. */
  onGathered?(): void;
  onEffort(work: Work, effort: number): void;
}

type LayerRequest = Omit<SolveRequest, 'seed'>;
type RequestOf = (scope: Scope, layer: Layer) => Promise<LayerRequest>;

/** With a pool, experts are out together as long as their statistics and weights fit in this. */
const [EXPERT_BYTES, MOST_EXPERTS_OUT] = [2 ** 31, 32];

function expertsAtOnce([expert]: readonly Stage[]): number {
  const bytes = sumOf(ownLayers(expert!), ({ outputs, inputs }) => 4 * inputs * (inputs + 2 * outputs));
  return Math.max(1, Math.min(Math.floor(EXPERT_BYTES / bytes), MOST_EXPERTS_OUT));
}

/** Layers that are calibrated together, on the earlier rounds as they are packed. One that is corrected starts a round. */
export function roundsOf(stage: Stage, corrects: (layer: Layer) => boolean, oneByOne = false): Layer[][] {
  const rounds: Layer[][] = [];
  for (const layer of ownLayers({ ...stage, graph: withoutExperts(stage.graph) })) {
    const last = rounds.at(-1)?.[0];
    if (!last || corrects(layer) || (oneByOne && inputOf(stage, layer) !== inputOf(stage, last)))
      rounds.push([]);
    rounds.at(-1)!.push(layer);
  }
  return rounds;
}

class StageSolver {
  readonly packed = new Map<string, PackedLayer>();
  readonly #inputs = new Map<Value | undefined, CalibratedInput>();

  constructor(
    private readonly problem: StageProblem,
    private readonly home: Scope,
    private readonly stage: Stage,
  ) {}

  rounds(): Layer[][] {
    return roundsOf(this.stage, (layer) => this.#corrects(layer), this.problem.oneByOne);
  }

  async solve(scope: Scope, layers: readonly Layer[], isLast: boolean): Promise<void> {
    const { problem } = this;
    try {
      const calibrated = layers.filter((layer) => needsCalibration(this.#settings(layer)));
      const drift = await this.#gather(scope, calibrated);
      const samples = layers.some((layer) => usesFisher(this.#settings(layer)))
        ? await problem.weighted!(scope)
        : undefined;
      const requestOf = (home: Scope, layer: Layer): Promise<LayerRequest> =>
        this.#requestOf(home, layer, layer === layers[0] ? drift : undefined, samples?.get(layer.name));
      await (problem.pool
        ? this.#solveOnPool(scope, layers, requestOf, isLast)
        : this.#solveHere(layers, requestOf));
    } finally {
      for (const gathered of this.#inputs.values()) gathered.release();
      this.#inputs.clear();
    }
  }

  /** Each is a stage of its own, so without a pool only one's weights and statistics are in memory. */
  async solveExperts(scope: Scope, node: NodeOf<'experts'>): Promise<void> {
    const { problem, stage } = this;
    const { states, floatStates, oneByOne } = problem;
    const calibrates = (expert: Stage): boolean =>
      ownLayers(expert).some((layer) => needsCalibration(this.#settings(layer)));
    const tokens =
      states && node.experts.some(calibrates)
        ? await withScope(async (own) => {
            const parameters = await this.#load(
              own,
              [stage.output],
              floatStates || oneByOne ? this.packed : new Map(),
            );
            return RoutedTokens.gather({ ...problem, states }, scope, stage, node, parameters);
          })
        : undefined;
    await mapAtOnce(node.experts, problem.pool ? expertsAtOnce(node.experts) : 1, async (expert, index) => {
      problem.signal?.throwIfAborted();
      await withScope(async (own) => {
        const routed = calibrates(expert) ? await tokens?.of(own, expert, index, !!floatStates) : undefined;
        const alone = {
          states: undefined,
          floatStates: undefined,
          keptInputs: undefined,
          onGathered: undefined,
          onEffort: (): void => {},
        };
        for (const [name, layer] of await solveStage({ ...problem, ...alone, ...routed }, this.home, expert))
          this.packed.set(name, layer);
      });
      const efforts = ownLayers(expert).map((layer) => effortOf(layer, problem));
      problem.onEffort(
        'solve',
        sumOf(efforts, ({ gather, solve }) => gather + solve),
      );
    });
  }

  #settings(layer: Layer): LayerSettings {
    return this.problem.settings.get(layer.name)!;
  }

  #corrects(layer: Layer): boolean {
    const { floatStates } = this.problem;
    return (
      floatStates !== undefined && canCorrect(this.stage, layer, this.#settings(layer), floatStates.tokens)
    );
  }

  #isPacked(layer: Layer): boolean {
    return this.#settings(layer).weights.format !== 'float';
  }

  async #requestOf(
    scope: Scope,
    layer: Layer,
    drift?: Drift,
    sample?: WeightedSample,
  ): Promise<LayerRequest> {
    const { problem } = this;
    const settings = this.#settings(layer);
    return {
      weights: await readFloatWeights(scope, problem.model.checkpoint, layer),
      settings,
      drift: drift?.products,
      fisher: problem.fishers?.get(layer.name),
      weighted: usesFisher(settings) ? sample : undefined,
    };
  }

  /** One at a time, and an input's statistics go with its last reader. */
  async #solveHere(layers: readonly Layer[], requestOf: RequestOf): Promise<void> {
    const { problem, stage } = this;
    for (const [index, layer] of layers.entries()) {
      const input = this.#inputs.get(inputOf(stage, layer));
      if (this.#isPacked(layer))
        await withScope(async (own) =>
          this.packed.set(layer.name, await solveOn(problem, this.home, await requestOf(own, layer), input)),
        );
      if (!layers.slice(index + 1).some((later) => inputOf(stage, later) === inputOf(stage, layer)))
        input?.release();
      problem.onEffort('solve', effortOf(layer, problem).solve);
    }
  }

  async #solveOnPool(
    scope: Scope,
    layers: readonly Layer[],
    requestOf: RequestOf,
    isLast: boolean,
  ): Promise<void> {
    const { problem, stage } = this;
    const sent = layers.filter((layer) => this.#isPacked(layer));
    const requests: SolveRequest[] = [];
    for (const layer of sent) {
      const request = { ...(await requestOf(scope, layer)), seed: problem.seed };
      requests.push(
        (await this.#inputs.get(inputOf(stage, layer))?.complete(request, problem.signal)) ?? request,
      );
    }
    if (isLast) problem.onGathered?.();
    const results = await problem.pool!.solveAll(this.home, requests, problem.engine.instructionSet);
    for (const [index, { packed, warnings }] of results.entries()) {
      this.packed.set(sent[index]!.name, packed);
      for (const warning of warnings) problem.warn(warning);
    }
    problem.onEffort(
      'solve',
      sumOf(layers, (layer) => effortOf(layer, problem).solve),
    );
  }

  #load(scope: Scope, values: readonly Value[], packed = this.packed): Promise<Parameters> {
    const { engine, model, signal } = this.problem;
    const source = layersInMemory(packed);
    return loadStage(engine, scope, model, prunedGraph(this.stage.graph, values), { source, signal });
  }

  /** Returns the first layer's drift, if it is corrected. */
  async #gather(scope: Scope, layers: readonly Layer[]): Promise<Drift | undefined> {
    const { problem, stage, packed } = this;
    const { states } = problem;
    if (!states || layers.length === 0) return undefined;
    const effort = sumOf(layers, (layer) => effortOf(layer, problem).gather);
    const { inputs, drift } = await gatherStatistics({ ...problem, states }, scope, {
      stage,
      packed,
      layers,
      writer: this.#corrects(layers[0]!) ? writerOf(stage) : undefined,
      onShare: (share) => problem.onEffort('gather', share * effort),
    });
    for (const [input, gathered] of inputs) this.#inputs.set(input, gathered);
    return drift;
  }
}

/** The packed layers live in `home`. */
export async function solveStage(
  problem: StageProblem,
  home: Scope,
  stage: Stage,
): Promise<Map<string, PackedLayer>> {
  const solver = new StageSolver(problem, home, stage);
  const [rounds, mixtures] = [solver.rounds(), stage.graph.nodesOf('experts')];
  for (const layers of rounds)
    await withScope((scope) =>
      solver.solve(scope, layers, layers === rounds.at(-1) && mixtures.length === 0),
    );
  for (const node of mixtures) await withScope((scope) => solver.solveExperts(scope, node));
  return solver.packed;
}
