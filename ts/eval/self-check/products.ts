// A small layer for each kernel that reads weights, and for the solver.
import { addon } from '../../native/addon.js';
import type { Engine } from '../../native/engine.js';
import type { Scope } from '../../native/memory.js';
import { solveMatrix } from '../../pipeline/quantize-tensor.js';
import { resolveRecipe } from '../../recipes/resolve.js';
import type { Recipe } from '../../recipes/schema.js';
import {
  floatLayer,
  loadFloatMatrix,
  type LoadedLayer,
  loadPackedLayer,
  residentBytes,
} from '../../runtime/loaded-layer.js';
import { dequantize, linearPlan } from '../../runtime/packed-matrix.js';
import { FLOAT_SUMS, noise, type Run, SHORT_OPERANDS, type Trial } from './trial.js';

/** Two slices of columns, so that blocks share a sum. */
const [OUTPUTS, INPUTS] = [5, 512];
/** One for the kernel of few tokens, and one for that of many. */
const BATCHES = [2, 17];

async function solved(
  engine: Engine,
  scope: Scope,
  recipe: Recipe,
  inputs: number,
  calibrates = false,
): Promise<LoadedLayer> {
  const context = { engine, seed: 0, warn: (): void => {} };
  const [weights, sample] = [
    noise(scope, OUTPUTS, inputs),
    calibrates ? noise(scope, 2 * inputs, inputs, 1) : undefined,
  ];
  const packed = await solveMatrix(context, scope, weights, await resolveRecipe(recipe), sample);
  return loadPackedLayer(engine, scope, packed, scope.bytes(residentBytes(packed.layout)));
}

function multiplying(scope: Scope, layer: LoadedLayer): Run {
  const plan = linearPlan(scope, [layer]).handle;
  return (engine) =>
    Promise.all(
      BATCHES.map(async (rows) => {
        const output = scope.matrix(rows, OUTPUTS);
        await engine.run('runPlan', { plan, rows, ports: [noise(scope, rows, INPUTS, 2), output] });
        return output.read();
      }),
    );
}

function packed(tolerance: number, recipe: Recipe): Trial {
  return {
    tolerance,
    prepare: async (cpu, scope) => multiplying(scope, await solved(cpu, scope, recipe, INPUTS)),
  };
}

function shortFloats(format: 'half' | 'bfloat16'): Trial {
  const prepare = async (cpu: Engine, scope: Scope): Promise<Run> => {
    const layout = { format, rows: OUTPUTS, columns: INPUTS };
    const layer = floatLayer(layout, scope.bytes(addon().weightBytes(layout)));
    // In either format these are finite, and of both signs.
    const bits = Uint16Array.from(
      { length: OUTPUTS * INPUTS },
      (_, at) => 0x3c00 | (Math.imul(at, 40_503) & 0x81ff),
    );
    await cpu.run('loadWeights', { weights: layer.weights, floats: scope.copyOf(bits) });
    return multiplying(scope, layer);
  };
  return { tolerance: SHORT_OPERANDS, prepare };
}

/** Another last bit in a Hessian may move some codes, which are as good. */
function solving(recipe: Recipe): Trial {
  const run =
    (scope: Scope): Run =>
    async (engine) => [dequantize(await solved(engine, scope, recipe, 32, true)).data];
  return { tolerance: 0.2, prepare: (_, scope) => run(scope) };
}

const QUICK = { codebooks: { iterations: 1 } } as const;
const FLOAT_INPUT = { activations: { format: 'float' } } as const;

export const PRODUCTS: Record<string, Trial> = {
  'trellis products': packed(0, { extends: 'trellis' }),
  'dual-grained products': packed(0, { weights: { format: 'dual-grained', bits: 6 } }),
  'codebook products': packed(0, { extends: 'gptvq', ...QUICK }),
  'INT4 products': packed(0, { extends: 'gbs' }),
  'bit-split products': packed(FLOAT_SUMS, { extends: 'zipper' }),
  'FP8 products': packed(SHORT_OPERANDS, { extends: 'dpq' }),
  'BF16 products of groups': packed(SHORT_OPERANDS, { extends: 'rtn' }),
  'BF16 products of blocks': packed(SHORT_OPERANDS, { extends: 'q4_k' }),
  'BF16 products of a trellis': packed(SHORT_OPERANDS, {
    extends: 'trellis',
    weights: { bits: 5 },
    ...FLOAT_INPUT,
  }),
  'BF16 products of codebooks': packed(SHORT_OPERANDS, { extends: 'gptvq', ...QUICK, ...FLOAT_INPUT }),
  'FP16 weights': shortFloats('half'),
  'BF16 weights': shortFloats('bfloat16'),
  'FP32 weights': {
    tolerance: FLOAT_SUMS,
    prepare: async (cpu, scope) => {
      const memory = scope.bytes(residentBytes({ outputs: OUTPUTS, inputs: INPUTS }));
      return multiplying(scope, await loadFloatMatrix(cpu, noise(scope, OUTPUTS, INPUTS), memory));
    },
  },
  embeddings: {
    tolerance: FLOAT_SUMS,
    prepare: async (cpu, scope) => {
      const { weights: table, input } = await solved(cpu, scope, { extends: 'trellis' }, 64);
      const lookup = {
        kind: 'embed',
        table,
        inverse: input.transform,
        index: 'token',
        accumulate: false,
      } as const;
      const operations = [{ ...lookup, output: { slot: 0, offset: 0, width: 64 } }];
      const plan = scope.adopt(
        addon().createPlan({ slotWidths: Int32Array.of(64), ports: 1, operations }).handle,
      );
      return async (engine) => {
        const output = scope.matrix(2, 64);
        await engine.run('runPlan', { plan, rows: 2, ports: [output], tokens: Int32Array.of(3, 0) });
        return [output.read()];
      };
    },
  },
  'error feedback': solving({ extends: 'gptq' }),
  'the trellis search': solving({ extends: 'trellis' }),
  pyramids: solving({ extends: 'pvq', weights: { bits: 4, groupSize: 16 } }),
};
