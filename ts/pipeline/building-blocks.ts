// Parts of the pipeline that are useful alone.
import {
  checkChoice,
  checkInteger,
  checkNumber,
  checkOptions,
  checkSeed,
  invalidArgument,
} from '../common/arguments.js';
import { LIMITS } from '../common/limits.js';
import { evenSpans } from '../common/spans.js';
import type { Tensor, TensorInput } from '../common/tensor.js';
import { ENGINE_OPTIONS, type EngineOptions, sharedEngine } from '../native/engine.js';
import { withScope } from '../native/memory.js';
import { LONGEST_SPAN } from '../native/operations.js';
import { downloadTensor, requireFinite, uploadTensor } from '../native/transfer.js';
import { dampedFactor, readDiagonal } from '../quantizers/cholesky.js';
import { solveWithFeedback } from '../quantizers/error-feedback.js';
import { type Order, orderChannels, ORDERS } from '../quantizers/ordering.js';
import { hadamardOrderFor } from '../recipes/layer-layout.js';
import { uploadTransform } from '../runtime/input-transform.js';

export interface HadamardOptions extends EngineOptions {
  seed?: number;
  inverse?: boolean;
  /** As a recipe's `transforms.hadamardOrder`. Defaults to `overlapping`. */
  order?: 'overlapping' | 'largest' | number;
}

/** Rotates each row by the orthogonal transform that models use: Hadamard, with seeded signs, for any width. */
export function hadamardTransform(tensor: TensorInput, options: HadamardOptions = {}): Promise<Tensor> {
  return withScope(async (scope) => {
    checkOptions(options, [...ENGINE_OPTIONS, 'seed', 'inverse', 'order']);
    const { order = 'overlapping' } = options;
    if (typeof order === 'number') checkInteger('order', order, 2, LIMITS.inputs);
    else checkChoice('order', order, ['overlapping', 'largest']);
    const values = uploadTensor(scope, 'input', tensor);
    const rotation = {
      width: values.columns,
      hadamard: true,
      hadamardOrder: hadamardOrderFor(order, values.columns),
      seed: checkSeed(options.seed ?? 0),
    };
    const engine = sharedEngine(options);
    await requireFinite(engine, 'input', values);
    await engine.run('transformRows', {
      values,
      transform: uploadTransform(scope, rotation, 'activations')!,
      reverse: options.inverse,
    });
    return downloadTensor(values);
  });
}

export interface FeedbackOptions extends EngineOptions {
  /** [inputs, inputs]: the sum of x x' over sample inputs. */
  hessian: TensorInput;
  /** Rounds, in place, one output channel's values at the given input channels. */
  round(values: Float32Array, output: number, inputs: Int32Array): void;
  /** How many input channels are rounded together. Defaults to 1. */
  dimensions?: number;
  /** Group-aware order keeps each run of `dimensions` channels together. Defaults to `natural`. */
  order?: Order;
  /** As a part of the Hessian's mean diagonal. Defaults to 0.01. */
  damping?: number;
}

/** The error-feedback solver around a rounding of the caller's own. Returns the rounded [outputs, inputs] weights. */
export function roundWithFeedback(tensor: TensorInput, options: FeedbackOptions): Promise<Tensor> {
  return withScope(async (scope) => {
    checkOptions(options, [...ENGINE_OPTIONS, 'hessian', 'round', 'dimensions', 'order', 'damping']);
    const original = uploadTensor(scope, 'weights', tensor);
    const { rows: outputs, columns: inputs } = original;
    const hessian = uploadTensor(scope, 'hessian', options.hessian, inputs);
    if (hessian.rows !== inputs)
      throw invalidArgument('the shape of hessian', `[${inputs}, ${inputs}]`, options.hessian.shape);
    if (typeof options.round !== 'function') throw invalidArgument('round', 'a function', options.round);
    const dimensions = checkInteger('dimensions', options.dimensions ?? 1, 1, LONGEST_SPAN);
    const order = checkChoice('order', options.order ?? 'natural', ORDERS);
    const damping = checkNumber('damping', options.damping ?? 0.01, 0, 100);
    const engine = sharedEngine(options);
    await Promise.all([
      requireFinite(engine, 'weights', original),
      requireFinite(engine, 'hessian', hessian),
    ]);

    const ordering = orderChannels(
      await readDiagonal(engine, scope, hessian),
      order,
      dimensions,
      LONGEST_SPAN,
    );
    const { channels } = ordering;
    const { factor } = await dampedFactor(engine, scope, hessian, { channels, damping });
    const [transposed, weights] = [scope.matrix(inputs, outputs), scope.matrix(inputs, outputs)];
    await engine.run('transpose', { input: original, output: transposed });
    await engine.run('gather', { input: transposed, rows: channels, output: weights });

    const data = new Float32Array(outputs * inputs);
    const spans = ordering.spansAreGroups ? ordering.spans : evenSpans(inputs, dimensions);
    await solveWithFeedback(
      engine,
      { weights, factor, spans },
      async ({ first, count }, targets, _factor, rounded) => {
        const own = channels.slice(first, first + count);
        const span = targets.read();
        for (let output = 0; output < outputs; output++) {
          const values = Float32Array.from(own, (_, place) => span[place * outputs + output]!);
          options.round(values, output, own);
          values.forEach((value, place) => {
            span[place * outputs + output] = value;
            data[output * inputs + channels[first + place]!] = value;
          });
        }
        rounded.write(span);
      },
    );
    return { data, shape: [outputs, inputs] };
  });
}
