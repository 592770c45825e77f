// The float weights of a rotated model (ts/models/rotated.ts), computed from the checkpoint as they are read.
import { nextPaleyOrder } from '../codecs/hadamard.js';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import type { Rotation } from '../formats/manifest.js';
import type { TensorStore } from '../io/tensor-store.js';
import { type Folding, layerFoldings, rotatedArchitecture, rotationObstacle } from '../models/rotated.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { type DerivedTensor, withDerivedTensors } from '../runtime/derived-tensors.js';
import { readFloatRows } from '../runtime/float-weights.js';
import type { Architecture } from '../runtime/graph.js';
import { uploadTransform, wholeRotation } from '../runtime/input-transform.js';
import { type Checkpointed, readVector } from '../runtime/tensors.js';

export interface RotationSettings {
  stream: boolean;
  heads: boolean;
  /** Channels to add to the residual stream. */
  expansion: number | 'paley';
}

/** `bits` are those of the decoder layers' weights. Nothing if nothing is rotated. */
export function rotationFor(
  { stream, heads, expansion }: RotationSettings,
  architecture: Architecture,
  { bits, warn }: { bits?: number; warn(message: string): void },
): Rotation | undefined {
  if (!stream && !heads) return undefined;
  const { kind, width } = architecture;
  if (kind !== 'decoder')
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      'Only decoders can be rotated. Use transforms.hadamard instead.',
    );
  const obstacle = rotationObstacle(architecture, { stream, heads });
  if (obstacle) throw new LowbitError('UNSUPPORTED_MODEL', obstacle);
  const expanded = expansion === 'paley' ? nextPaleyOrder(width) : width + expansion;
  if (expanded > LIMITS.inputs)
    throw new LowbitError('LIMIT_EXCEEDED', `A width of ${expanded} passes the limit of ${LIMITS.inputs}.`);
  // Lemma 4.1 of the paper: (n + d) b bit operations against n (b + 1).
  if (bits && expanded - width > width / bits) {
    warn(
      `Adding ${expanded - width} channels to ${width} costs more than one more bit would. At ${bits} bits the limit is ${Math.floor(width / bits)}.`,
    );
  }
  return { width: stream ? expanded : undefined, heads };
}

function filled(scope: Scope, rows: number, columns: number, value: number): Matrix {
  return scope.matrix(rows, columns).write(new Float32Array(rows * columns).fill(value));
}

class WeightFolder {
  /** They come with the weights, and are small enough to keep. */
  readonly #biases = new Map<Folding, Float32Array>();

  constructor(
    private readonly engine: Engine,
    private readonly source: TensorStore,
    private readonly seed: number,
  ) {}

  tensorsOf(folding: Folding): [string, DerivedTensor][] {
    const { name, outputs, inputs, bias } = folding.rotated;
    const biasOf = async (scope: Scope): Promise<Matrix> => {
      if (!this.#biases.has(folding)) await this.#fold(scope, folding);
      return scope.vector(this.#biases.get(folding)!);
    };
    const weight: DerivedTensor = {
      shape: [outputs, inputs],
      compute: (scope) => this.#fold(scope, folding),
    };
    const tensors: [string, DerivedTensor][] = [[`${name}.weight`, weight]];
    return bias ? [...tensors, [`${name}.bias`, { shape: [outputs], compute: biasOf }]] : tensors;
  }

  #vector(scope: Scope, name: string): Promise<Matrix> {
    return readVector(this.engine, scope, this.source, this.source.tensors.get(name)!);
  }

  #rotateRows(scope: Scope, values: Matrix, smoothing?: Float32Array): Promise<unknown> {
    const transform = uploadTransform(
      scope,
      { ...wholeRotation(values.columns, this.seed), smoothing },
      'weights',
    )!;
    return this.engine.run('transformRows', { values, transform });
  }

  async #rotateHeads(scope: Scope, values: Matrix, headSize: number): Promise<void> {
    for (let first = 0; first < values.columns; first += headSize)
      await this.#rotateRows(scope, values.columnRange(first, headSize));
  }

  /** Returns the weights, and keeps the bias. */
  async #fold(scope: Scope, folding: Folding): Promise<Matrix> {
    const { engine } = this;
    const { source, rotated, norm, mixedHeadSize } = folding;
    const result = scope.matrix(rotated.outputs, rotated.inputs);
    const weights = result.rowRange(0, source.outputs);
    const original = weights.columnRange(0, source.inputs);
    await withScope(async (temporary) =>
      (await readFloatRows(engine, temporary, this.source, source)).read(0, original),
    );
    const bias = scope.matrix(1, rotated.outputs);
    if (source.bias)
      bias.columnRange(0, source.outputs).write((await this.#vector(scope, `${source.name}.bias`)).read());

    if (norm?.bias) {
      const shift = scope.matrix(source.inputs, 1).write((await this.#vector(scope, norm.bias)).read());
      const output = bias.asBytes().asMatrix(source.outputs, 1);
      await engine.run('multiply', { left: original, right: shift, output, accumulate: true });
    }
    if (norm) {
      const gains = new Float32Array(rotated.inputs);
      (await this.#vector(scope, norm.weight!)).read(gains);
      const narrowing = Math.sqrt(source.inputs / rotated.inputs);
      await this.#rotateRows(
        scope,
        weights,
        gains.map(
          (gain, channel) => (gain + Number(norm.plusOne === true && channel < source.inputs)) * narrowing,
        ),
      );
    }
    if (mixedHeadSize) await this.#rotateHeads(scope, weights, mixedHeadSize);

    if (folding.values || folding.writes) {
      const byInput = scope.spreadMatrix(rotated.inputs, rotated.outputs);
      await engine.run('transpose', { input: result, output: byInput });
      for (const outputs of [byInput, bias]) await this.#rotateOutputs(scope, outputs, folding);
      await engine.run('transpose', { input: byInput, output: result });
    }
    this.#biases.set(folding, bias.read());
    return result;
  }

  /** `rows` has a column for each output. */
  async #rotateOutputs(scope: Scope, rows: Matrix, { source, values, writes }: Folding): Promise<void> {
    if (values) await this.#rotateHeads(scope, rows.columnRange(values.first, values.count), values.headSize);
    if (writes?.centered) {
      const [own, sums] = [rows.columnRange(0, source.outputs), scope.matrix(rows.rows, 1)];
      await this.engine.run('multiply', { left: own, right: filled(scope, own.columns, 1, 1), output: sums });
      const right = filled(scope, 1, own.columns, -1 / own.columns);
      await this.engine.run('multiply', { left: sums, right, output: own, accumulate: true });
    }
    if (writes) await this.#rotateRows(scope, rows);
  }
}

export function rotatedModel(
  engine: Engine,
  { checkpoint, architecture }: Checkpointed,
  rotation: Rotation,
  seed: number,
): Checkpointed {
  const foldings = Array.from({ length: architecture.depth }, (_, index) =>
    layerFoldings(architecture, rotation, index),
  );
  const folder = new WeightFolder(engine, checkpoint, seed);
  return {
    checkpoint: withDerivedTensors(
      checkpoint,
      new Map(foldings.flat().flatMap((folding) => folder.tensorsOf(folding))),
    ),
    architecture: rotatedArchitecture(architecture, rotation, seed),
  };
}
