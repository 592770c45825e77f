// Runs a stage, in floats but for what is packed already, and adds what each layer reads to its statistics.
import type { PackedLayer } from '../formats/packed-layer.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { needsDistribution, needsOf } from '../recipes/needs.js';
import type { LayerSettings } from '../recipes/schema.js';
import { Graph, type Layer, prunedGraph, type Value } from '../runtime/graph.js';
import { layersInMemory, loadStage, type Parameters } from '../runtime/parameters.js';
import { scaleRows } from '../runtime/routing.js';
import { inputOf, type Stage } from '../runtime/stage.js';
import type { ModelJob } from '../runtime/tensors.js';
import type { PassHelp, SolvePool } from '../solve/pool.js';
import { CalibratedInput } from './calibrated-input.js';
import { Drift, type Writer } from './drift.js';
import type { HiddenStates } from './hidden-states.js';
import type { KeptInputs } from './kept-inputs.js';

interface Calibration extends ModelJob {
  settings: ReadonlyMap<string, LayerSettings>;
  states: HiddenStates;
  floatStates?: HiddenStates;
  tokenWeights?: Float32Array;
  keptInputs?: KeptInputs;
  pool?: SolvePool;
}

interface Round {
  stage: Stage;
  packed: ReadonlyMap<string, PackedLayer>;
  layers: readonly Layer[];
  /** If the first layer is corrected. */
  writer?: Writer;
  /** Is told of each part of the work that is done. They add up to 1. */
  onShare(share: number): void;
}

interface Gathered {
  /** For the caller to release. */
  inputs: Map<Value, CalibratedInput>;
  drift?: Drift;
}

async function weighted(
  engine: Engine,
  scope: Scope,
  x: Matrix,
  weights: Float32Array | undefined,
  power: number,
): Promise<Matrix> {
  if (!weights) return x;
  const output = scope.spreadMatrix(x.rows, x.columns);
  await scaleRows(
    engine,
    x,
    weights.map((weight) => weight ** power),
    output,
  );
  return output;
}

class Gatherer {
  readonly inputs: Value[];
  readonly values: Value[];
  /** A pass that is done again reports only what is new. */
  #reported = 0;

  constructor(
    private readonly job: Calibration,
    private readonly scope: Scope,
    private readonly round: Round,
  ) {
    const { stage, layers, writer } = round;
    this.inputs = [...new Set(layers.map((layer) => inputOf(stage, layer)!))];
    this.values = [
      ...this.inputs,
      ...(writer ? [stage.output, ...writer.norms.flatMap(({ operands }) => operands)] : []),
    ];
  }

  run(help?: PassHelp): Promise<Gathered> {
    const { job, scope, values } = this;
    const { stage, packed, layers, writer } = this.round;
    const { engine, model, settings, states, signal } = job;
    return withScope(async (temporary) => {
      // The stage's weights stay only if a solve has the tokens run again.
      const replays = layers.some(({ name }) => needsDistribution(settings.get(name)!));
      const graph =
        help?.observed && !replays
          ? new Graph(writer ? [...writer.norms, ...writer.scales] : [])
          : prunedGraph(stage.graph, values);
      const parameters = await loadStage(engine, replays ? scope : temporary, model, graph, {
        source: layersInMemory(packed),
        signal,
      });
      const found: Gathered = {
        inputs: new Map(),
        drift: writer && new Drift(engine, scope, writer, parameters, help?.addProduct),
      };
      try {
        for (const input of this.inputs) found.inputs.set(input, this.#calibrated(input, parameters, help));
        await this.#add(found, help?.observed ?? states.observe(stage, parameters, values), !help);
        await help?.finishProducts();
        return found;
      } catch (error) {
        for (const input of found.inputs.values()) input.release();
        throw error;
      }
    });
  }

  #calibrated(input: Value, parameters: Parameters, help?: PassHelp): CalibratedInput {
    const { engine, settings, states } = this.job;
    const { stage, layers } = this.round;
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
    return new CalibratedInput(
      engine,
      source,
      needsOf(readers.map(({ name }) => settings.get(name)!)),
      help?.addProduct,
    );
  }

  async #add(
    { inputs, drift }: Gathered,
    batches: AsyncIterable<Matrix[]>,
    isOnlyTry: boolean,
  ): Promise<void> {
    const { engine, states, floatStates, tokenWeights } = this.job;
    // Of the stage's own input and its norm there is nothing to save.
    const keptInputs = this.round.packed.size > 0 && isOnlyTry ? this.job.keptInputs : undefined;
    let [batch, row] = [0, 0];
    for await (const observed of batches) {
      const weights = tokenWeights?.subarray(row, (row += observed[0]!.rows));
      await withScope(async (own) => {
        for (const [index, input] of [...inputs.values()].entries())
          await input.add(observed[index]!, await weighted(engine, own, observed[index]!, weights, 1));
        const [reached, ...beforeNorms] = observed.slice(inputs.size);
        await drift?.add(
          await weighted(engine, own, observed[0]!, weights, 2),
          reached!,
          floatStates!.batch(batch),
          beforeNorms,
        );
      });
      await keptInputs?.add(this.inputs[0]!, observed[0]!);
      if (++batch > this.#reported) this.round.onShare(1 / states.batches);
      this.#reported = Math.max(this.#reported, batch);
    }
  }
}

/** The drift belongs to `scope`. */
export function gatherStatistics(job: Calibration, scope: Scope, round: Round): Promise<Gathered> {
  const { engine, model, states, pool } = job;
  const { stage, packed, layers } = round;
  const gatherer = new Gatherer(job, scope, round);
  // An expert has few tokens, and several are gathered at once.
  if (!pool || layers[0]!.siblings) return gatherer.run();
  return pool.sharePass(
    engine,
    { model, stage, packed, values: gatherer.values, batches: states.inWindows },
    (help) => gatherer.run(help),
  );
}
