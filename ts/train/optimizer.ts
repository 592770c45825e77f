// AdamW with PyTorch's constants, under a cosine schedule, after clipping the gradients' joint norm.
import type { Engine } from '../native/engine.js';
import type { Matrix, Scope } from '../native/memory.js';

export interface OptimizerSettings {
  steps: number;
  learningRate: number;
  warmupSteps: number;
  weightDecay: number;
  maxGradientNorm: number;
}

export interface TrainedTensor {
  values: Matrix;
  gradient: Matrix;
  means: Matrix;
  squares: Matrix;
  /** Matrices do, and norms and biases do not. */
  decays: boolean;
}

const [MEAN_KEPT, SQUARE_KEPT, EPSILON] = [0.9, 0.999, 1e-8];

export function trainedTensor(scope: Scope, rows: number, columns: number, decays: boolean): TrainedTensor {
  const zeros = (): Matrix => scope.matrix(rows, columns);
  return { values: zeros(), gradient: zeros(), means: zeros(), squares: zeros(), decays };
}

/** Steps count from 0. The rate rises in a line, and then falls along half a cosine. */
export function learningRateAt(
  step: number,
  { steps, learningRate, warmupSteps }: OptimizerSettings,
): number {
  if (step < warmupSteps) return (learningRate * (step + 1)) / (warmupSteps + 1);
  return (learningRate * (1 + Math.cos((Math.PI * (step - warmupSteps)) / (steps - warmupSteps)))) / 2;
}

export async function gradientNorm(engine: Engine, tensors: readonly TrainedTensor[]): Promise<number> {
  const sums = await Promise.all(
    tensors.map(({ gradient }) => engine.run('sumOfSquares', { values: gradient })),
  );
  return Math.sqrt(sums.reduce((total, [sum]) => total + sum!, 0));
}

/** Moves the values, and clears the gradients. `norm` is theirs. */
export function applyGradients(
  engine: Engine,
  tensors: readonly TrainedTensor[],
  norm: number,
  step: number,
  settings: OptimizerSettings,
): Promise<void> {
  const rate = learningRateAt(step, settings);
  const common = {
    gradientScale: Math.min(1, settings.maxGradientNorm / (norm + 1e-6)),
    meanShare: 1 - MEAN_KEPT,
    squareShare: 1 - SQUARE_KEPT,
    squareScale: 1 / (1 - SQUARE_KEPT ** (step + 1)),
    epsilon: EPSILON,
    rate: rate / (1 - MEAN_KEPT ** (step + 1)),
  };
  return engine.runAll((submit) => {
    for (const { decays, ...tensor } of tensors)
      submit('adamStep', { ...tensor, ...common, kept: decays ? 1 - rate * settings.weightDecay : 1 });
  });
}
