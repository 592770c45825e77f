// The Fisher information at each layer's outputs: the sum of g g' over tokens, for the gradients of fisher-loss.ts.
import { notFinite } from '../common/errors.js';
import { sumOf } from '../common/numbers.js';
import type { JobOptions } from '../common/progress.js';
import { Random } from '../common/random.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import type { Layer } from '../runtime/graph.js';
import type { Stage } from '../runtime/stage.js';
import type { Checkpointed, ModelJob } from '../runtime/tensors.js';
import type { OutputFisher } from '../solve/request.js';
import { fisherLoss, inPasses } from './fisher-loss.js';
import { OutputGradients, PASS_TOKENS } from './output-gradients.js';
import { spreadWindows } from './text.js';

/** Or all of the calibration text, if that is less. */
export const FISHER_TOKENS = 8 * PASS_TOKENS;

/**
 * A few tokens have most of the gradient, and would leave a sample of only those few. So a token's squared length counts
 * to the power 0.3. A window's first token is unlike all others, and does not count.
 */
export function tokenWeights(squares: Float32Array, lengths: Int32Array): Float32Array {
  const own = squares.slice();
  let first = 0;
  for (const length of lengths) {
    own[first] = 0;
    first += length;
  }
  const mean = sumOf(own, (square) => square) / own.length;
  return own.map((square) => (square > 0 ? (square / mean + 0.1) ** -0.35 : 0));
}

function addProducts(engine: Engine, gradient: Matrix, lengths: Int32Array, products: Matrix): Promise<void> {
  return withScope(async (scope) => {
    const { rows, columns } = gradient;
    const [values, weighted, dots] = [
      scope.spreadMatrix(columns, rows),
      scope.spreadMatrix(rows, columns),
      scope.matrix(1, rows),
    ];
    await engine.runAll((submit) => {
      submit('transpose', { input: gradient, output: values });
      submit('columnDots', { x: values, y: values, dots });
    });
    const squares = dots.read();
    if (!squares.every(Number.isFinite)) throw notFinite("The gradient at a layer's outputs");
    const scales = scope.vector(tokenWeights(squares, lengths));
    await engine.runAll((submit) => {
      submit('transformRows', { values, transform: { scales, hadamard: false } });
      submit('transpose', { input: values, output: weighted });
      const operands = { left: weighted, transposeLeft: true, right: weighted };
      submit('multiply', { ...operands, output: products, accumulate: true, lowerOnly: true, coarse: true });
    });
  });
}

export class OutputFishers {
  private constructor(
    private readonly engine: Engine,
    private readonly passes: readonly OutputGradients[],
  ) {}

  /** Goes through the whole model and back, once for each pass. */
  static async measure(
    job: ModelJob<Checkpointed> & JobOptions & { seed: number; windows: readonly Int32Array[] },
    scope: Scope,
    stages: readonly Stage[],
  ): Promise<OutputFishers> {
    const { engine, model, onProgress } = job;
    const all = inPasses(spreadWindows(job.windows, FISHER_TOKENS));
    const random = new Random(job.seed, 5);
    const passes: OutputGradients[] = [];
    const report = (): void => onProgress?.({ stage: 'gradients', done: passes.length, total: all.length });
    report();
    for (const windows of all) {
      passes.push(
        await OutputGradients.measure(
          job,
          scope,
          stages,
          fisherLoss(engine, model.architecture, windows, random),
        ),
      );
      report();
    }
    return new OutputFishers(engine, passes);
  }

  /** Of some of a stage's layers, by name. Stages come in order. */
  async of(scope: Scope, stage: Stage, layers: readonly Layer[]): Promise<Map<string, OutputFisher>> {
    const tokens = sumOf(this.passes, ({ loss }) => loss.batch.tokens.length);
    const fishers = new Map(
      layers.map(({ name, outputs }) => [name, { tokens, products: scope.spreadMatrix(outputs, outputs) }]),
    );
    for (const pass of layers.length > 0 ? this.passes : []) {
      await withScope(async (own) => {
        for (const [node, gradient] of (await pass.backward(own, stage)).gradients) {
          const fisher = node.kind === 'linear' && fishers.get(node.layer.name);
          if (fisher) await addProducts(this.engine, gradient, pass.loss.batch.lengths, fisher.products);
        }
      });
    }
    return fishers;
  }
}
