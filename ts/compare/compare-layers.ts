// Each packed layer against its float one, on the same inputs, so that no layer is blamed for those before it.
import { formatOf, reportModel } from '../models/inspect.js';
import type { OpenedModel } from '../models/open.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { errorsAt } from '../pipeline/size/layer-errors.js';
import { Arena, arenaWidths } from '../runtime/arena.js';
import { batchOf, type Window } from '../runtime/batch.js';
import { Graph, type Layer, type NodeOf, wholeGraph } from '../runtime/graph.js';
import { type LayerLoader, storedFloatLoader } from '../runtime/layer-loader.js';
import { linearPlan } from '../runtime/packed-matrix.js';
import { loadStage } from '../runtime/parameters.js';
import { compilePlan } from '../runtime/plan.js';
import { StagePass } from '../runtime/stage-pass.js';
import { computes, ownLayers, type Stage, stagesOf } from '../runtime/stage.js';
import { type Checkpointed, type ModelJob, packedLayout, readPackedLayer } from '../runtime/tensors.js';
import type { OutputErrors } from '../solve/product-errors.js';
import type { ComparedLayer } from './comparison.js';

/** Without the first token, whose outputs can be hundreds of times the others'. */
async function relativeError(engine: Engine, pieces: AsyncIterable<OutputErrors>): Promise<number> {
  const squares = async (all: Matrix): Promise<number> =>
    (await engine.run('sumOfSquares', { values: all.rows > 1 ? all.rowRange(1, all.rows - 1) : all }))[0]!;
  let [noise, signal] = [0, 0];
  for await (const { outputs, errors } of pieces) {
    await engine.run('combine', { a: 1, x: outputs, b: 1, y: errors, output: outputs });
    noise += await squares(errors);
    signal += await squares(outputs);
  }
  return signal > 0 ? Math.sqrt(noise / signal) : 0;
}

/** Such a layer cannot be cut into pieces, so both are loaded whole. */
async function* foreignErrors(
  { engine, model }: ModelJob,
  scope: Scope,
  node: NodeOf<'linear' | 'embed'>,
  theirs: LayerLoader,
  pass: StagePass,
): AsyncGenerator<OutputErrors> {
  const { layer } = node;
  const tokens = pass.batch.tokens.map((token) => token % layer.outputs);
  const outputsOf = async ({ bytes, load }: LayerLoader): Promise<Matrix> => {
    const loaded = await load({ engine, scope, memory: scope.bytes(bytes), isFilled: false });
    const [graph, output] = [new Graph(), scope.matrix(tokens.length, node.width)];
    const parameters = { layers: new Map([[layer.name, loaded]]), vectors: new Map() };
    const [plan, ports] =
      node.kind === 'embed'
        ? [compilePlan(scope, graph, parameters, { ports: [graph.embed(layer)] }), [output]]
        : [linearPlan(scope, [loaded]), [pass.valueOf(node.operands[0]!), output]];
    await engine.run('runPlan', { plan: plan.handle, rows: tokens.length, ports, tokens });
    return output;
  };
  const [outputs, errors] = [
    await outputsOf(theirs),
    await outputsOf(storedFloatLoader(model.checkpoint, layer)),
  ];
  await engine.run('combine', { a: 1, x: errors, b: -1, y: outputs, output: errors });
  yield { first: 0, outputs, errors };
}

/** Every expert is judged on this many tokens, routed to it or not. */
const EXPERT_TOKENS = 64;

class LayerErrors {
  readonly byName = new Map<string, number>();
  /** The quantized model's layers, by the float one's names. */
  readonly #counterparts: Map<string, Layer>;

  constructor(
    private readonly job: ModelJob<Checkpointed>,
    private readonly quantized: OpenedModel,
  ) {
    const [own, theirs] = [job.model, quantized].map(({ architecture }) =>
      wholeGraph(architecture).graph.layers(),
    );
    this.#counterparts = new Map(own!.map(({ name }, index) => [name, theirs![index]!]));
  }

  /** Returns the stage's output. */
  async measure(scope: Scope, stage: Stage, input: Matrix | undefined, window: Window): Promise<Matrix> {
    const { engine, model, signal } = this.job;
    const arena = new Arena(scope, window.length, arenaWidths(stage).values);
    const pass = new StagePass(
      engine,
      stage,
      arena,
      input,
      scope.spreadMatrix(window.length * stage.output.node.places, stage.output.width),
    );
    await withScope(async (loaded) =>
      pass.forward(await loadStage(engine, loaded, model, stage.graph, { signal }), batchOf([window])),
    );
    const own = new Set(ownLayers(stage));
    for (const node of stage.graph.nodes)
      if ('layer' in node && own.has(node.layer)) await withScope((one) => this.#add(one, node, pass));
    const few = window.subarray(0, EXPERT_TOKENS);
    for (const { experts, operands } of stage.graph.nodesOf('experts')) {
      const x = pass.valueOf(operands[0]!).rowRange(0, few.length);
      for (const expert of experts) await withScope((one) => this.measure(one, expert, x, few));
    }
    return pass.output;
  }

  async #add(scope: Scope, node: NodeOf<'linear' | 'embed'>, pass: StagePass): Promise<void> {
    const { checkpoint, manifest, foreign } = this.quantized;
    const counterpart = this.#counterparts.get(node.layer.name)!;
    const theirs = foreign?.layerOf(counterpart);
    if (theirs?.bits) {
      const errors = foreignErrors(this.job, scope, node, theirs, pass);
      this.byName.set(counterpart.name, await relativeError(this.job.engine, errors));
      return;
    }
    const layout = packedLayout(this.quantized, node.layer);
    if (!layout) return;
    const packed = await readPackedLayer(scope, checkpoint, node.layer, layout, manifest!.seed);
    this.byName.set(
      node.layer.name,
      await relativeError(this.job.engine, errorsAt(this.job, scope, node, packed, pass)),
    );
  }
}

/** The job's model is the float one, rotated as the packed one is. */
export function compareLayers(
  job: ModelJob<Checkpointed>,
  quantized: OpenedModel,
  window: Window,
): Promise<ComparedLayer[]> {
  const { architecture } = job.model;
  const errors = new LayerErrors(job, quantized);
  return withScope(async (scope) => {
    const room = scope.bytes(4 * window.length * architecture.width);
    const stages = stagesOf(architecture).filter(computes);
    let hidden: Matrix | undefined;
    for (const stage of stages) {
      await withScope(async (own) => {
        const x = await errors.measure(own, stage, hidden, window);
        if (stage === stages.at(-1)) return;
        await job.engine.run('combine', { a: 1, x, output: (hidden = room.asMatrix(x.rows, x.columns)) });
      });
    }
    return reportModel(quantized).layers.map((layer) => ({
      name: layer.name,
      format: formatOf(layer),
      bitsPerWeight: layer.bitsPerWeight,
      error: errors.byName.get(layer.name) ?? 0,
    }));
  });
}
