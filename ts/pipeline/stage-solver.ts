// Solves the layers of one stage: gathers the statistics of their inputs, and then takes them in turn.
import { CalibratedInput, solveOn } from '../calibration/calibrated-input.js';
import { canCorrect, Drift, writerOf } from '../calibration/drift.js';
import { RoutedTokens } from '../calibration/expert-tokens.js';
import type { HiddenStates } from '../calibration/hidden-states.js';
import type { KeptInputs } from '../calibration/kept-inputs.js';
import { sumOf } from '../common/numbers.js';
import type { PackedLayer } from '../formats/packed-layer.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { needsCalibration, needsOf, usesFisher } from '../recipes/needs.js';
import type { LayerSettings } from '../recipes/schema.js';
import { readFloatWeights } from '../runtime/float-weights.js';
import { type Layer, type NodeOf, prunedGraph, type Value, withoutExperts } from '../runtime/graph.js';
import { layersInMemory, loadStage, type Parameters } from '../runtime/parameters.js';
import { scaleRows } from '../runtime/routing.js';
import { inputOf, ownLayers, type Stage } from '../runtime/stage.js';
import type { ModelFiles } from '../runtime/tensors.js';
import type { SolveContext } from '../solve/context.js';
import type { OutputFisher, WeightedSample } from '../solve/request.js';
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
  onEffort(work: Work, effort: number): void;
}

class StageSolver {
  readonly packed = new Map<string, PackedLayer>();
  readonly #inputs = new Map<Value | undefined, CalibratedInput>();

  constructor(
    private readonly problem: StageProblem,
    private readonly home: Scope,
    private readonly stage: Stage,
  ) {}

  /** Layers that are calibrated together, on the earlier rounds as they are packed. One that is corrected starts a round. */
  rounds(): Layer[][] {
    const { problem, stage } = this;
    const rounds: Layer[][] = [];
    for (const layer of ownLayers({ ...stage, graph: withoutExperts(stage.graph) })) {
      const last = rounds.at(-1)?.[0];
      if (
        !last ||
        this.#corrects(layer) ||
        (problem.oneByOne && inputOf(stage, layer) !== inputOf(stage, last))
      )
        rounds.push([]);
      rounds.at(-1)!.push(layer);
    }
    return rounds;
  }

  async solve(scope: Scope, layers: readonly Layer[]): Promise<void> {
    const { problem, stage } = this;
    try {
      const drift = await this.#gather(
        scope,
        layers.filter((layer) => needsCalibration(this.#settings(layer))),
      );
      const samples = layers.some((layer) => usesFisher(this.#settings(layer)))
        ? await problem.weighted!(scope)
        : undefined;
      for (const [index, layer] of layers.entries()) {
        const input = inputOf(stage, layer);
        const own = index === 0 ? drift : undefined;
        await withScope((temporary) => this.#solveLayer(temporary, layer, own, samples?.get(layer.name)));
        if (!layers.slice(index + 1).some((later) => inputOf(stage, later) === input))
          this.#inputs.get(input)?.release();
        problem.onEffort('solve', effortOf(layer, problem).solve);
      }
    } finally {
      for (const gathered of this.#inputs.values()) gathered.release();
      this.#inputs.clear();
    }
  }

  /** Each is a stage of its own, so only one's weights and statistics are in memory. */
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
    for (const [index, expert] of node.experts.entries()) {
      problem.signal?.throwIfAborted();
      await withScope(async (own) => {
        const routed = calibrates(expert) ? await tokens?.of(own, expert, index, !!floatStates) : undefined;
        const alone = {
          states: undefined,
          floatStates: undefined,
          keptInputs: undefined,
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
    }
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

  async #solveLayer(scope: Scope, layer: Layer, drift?: Drift, sample?: WeightedSample): Promise<void> {
    const { problem } = this;
    const settings = this.#settings(layer);
    if (settings.weights.format === 'float') return;
    const request = {
      weights: await readFloatWeights(scope, problem.model.checkpoint, layer),
      settings,
      drift: drift?.products,
      fisher: problem.fishers?.get(layer.name),
      weighted: usesFisher(settings) ? sample : undefined,
    };
    const input = this.#inputs.get(inputOf(this.stage, layer));
    this.packed.set(layer.name, await solveOn(problem, this.home, request, input));
  }

  #load(scope: Scope, values: readonly Value[], packed = this.packed): Promise<Parameters> {
    const { engine, model, signal } = this.problem;
    const source = layersInMemory(packed);
    return loadStage(engine, scope, model, prunedGraph(this.stage.graph, values), { source, signal });
  }

  /**
   * Runs the stage, in floats but for what is packed already, and adds what each layer reads to its statistics. Returns the
   * first layer's drift, if it is corrected.
   */
  async #gather(scope: Scope, layers: readonly Layer[]): Promise<Drift | undefined> {
    const { problem, stage } = this;
    const { engine, states, floatStates } = problem;
    if (!states || layers.length === 0) return undefined;
    const inputs = [...new Set(layers.map((layer) => inputOf(stage, layer)!))];
    const writer = this.#corrects(layers[0]!) ? writerOf(stage) : undefined;
    const values = writer
      ? [...inputs, stage.output, ...writer.norms.flatMap(({ operands }) => operands)]
      : inputs;
    const parameters = await this.#load(scope, values);
    const drift = writer && new Drift(engine, scope, writer, parameters);
    for (const input of inputs) {
      const readers = layers.filter((layer) => inputOf(stage, layer) === input);
      const replay = async function* (): AsyncGenerator<Matrix> {
        for await (const [observed] of states.observe(stage, parameters, [input])) yield observed!;
      };
      const source = {
        name: readers[0]!.name,
        width: input.width,
        tokens: states.tokens * input.node.places,
        replay,
      };
      const needs = needsOf(readers.map((layer) => this.#settings(layer)));
      this.#inputs.set(input, new CalibratedInput(engine, source, needs));
    }
    const effort = sumOf(layers, (layer) => effortOf(layer, problem).gather) / states.batches;
    // Of the stage's own input and its norm there is nothing to save.
    const keptInputs = this.packed.size > 0 ? problem.keptInputs : undefined;
    let [batch, row] = [0, 0];
    for await (const observed of states.observe(stage, parameters, values)) {
      const weights = problem.tokenWeights?.subarray(row, (row += observed[0]!.rows));
      await withScope(async (own) => {
        const weigh = async (x: Matrix, power: number): Promise<Matrix> => {
          if (!weights) return x;
          const output = own.spreadMatrix(x.rows, x.columns);
          await scaleRows(
            engine,
            x,
            weights.map((weight) => weight ** power),
            output,
          );
          return output;
        };
        for (const [index, input] of inputs.entries())
          await this.#inputs.get(input)!.add(observed[index]!, await weigh(observed[index]!, 1));
        const [reached, ...beforeNorms] = observed.slice(inputs.length);
        await drift?.add(await weigh(observed[0]!, 2), reached!, floatStates!.batch(batch++), beforeNorms);
      });
      await keptInputs?.add(inputs[0]!, observed[0]!);
      problem.onEffort('gather', effort);
    }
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
  for (const layers of solver.rounds()) await withScope((scope) => solver.solve(scope, layers));
  for (const node of stage.graph.nodesOf('experts'))
    await withScope((scope) => solver.solveExperts(scope, node));
  return solver.packed;
}
