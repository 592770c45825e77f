// A small plan for each family of kernels that reads no weights.
import { addon } from '../../native/addon.js';
import type { Scope } from '../../native/memory.js';
import type { CacheStore, Operation, SlotRange } from '../../native/operations.js';
import { FLOAT_SUMS, noise, SHORT_OPERANDS, type Trial } from './trial.js';

type Slots = Record<0 | 1 | 2 | 3 | 4 | 5, SlotRange>;

/** Each slot is a port of noise, and the last is the result. The steps continue one sequence. */
function planned(
  tolerance: number,
  widths: readonly number[],
  steps: readonly number[],
  operationsOn: (slots: Slots, scope: Scope) => Operation[],
): Trial {
  const slots = widths.map((width, slot) => ({ slot, offset: 0, width })) as unknown as Slots;
  const prepare: Trial['prepare'] = (_, scope) => {
    const description = { slotWidths: Int32Array.from(widths), ports: widths.length };
    const plan = addon().createPlan({ ...description, operations: operationsOn(slots, scope) });
    scope.adopt(plan.handle);
    const pages = Int32Array.from({ length: 8 }, (_unused, page) => 7 - page);
    return async (engine) => {
      const cache = scope.bytes(pages.length * plan.pageBytes);
      const results = [];
      let firstPosition = 0;
      for (const rows of steps) {
        const ports = widths.map((width, slot) => noise(scope, rows, width, firstPosition + slot));
        const step = {
          rows,
          ports,
          cache,
          keptRows: Int32Array.of(rows - 1),
          segments: [{ rows, firstPosition, pages }],
        };
        await engine.run('runPlan', { plan: plan.handle, ...step });
        results.push(
          ports
            .at(-1)!
            .rowRange(rows - 1, 1)
            .read(),
        );
        firstPosition += rows;
      }
      return results;
    };
  };
  return { tolerance, prepare };
}

/** A prompt, and then a token whose keys are split over blocks. */
function attention(headSize: number, store: CacheStore): Trial {
  return planned(
    SHORT_OPERANDS,
    [2 * headSize, headSize, headSize, 2 * headSize],
    [130, 1],
    (slots, scope) => [
      {
        kind: 'attention',
        queries: slots[0],
        keys: slots[1],
        values: slots[2],
        output: slots[3],
        headSize,
        scale: 0.5,
        keptOnly: true,
        frequencies: noise(scope, 1, headSize / 2),
        rotaryScale: 1,
        keyFormat: store,
        valueFormat: store,
      },
    ],
  );
}

const WIDTH = 40;

export const OPERATIONS: Record<string, Trial> = {
  // Long enough for a graph, which the second step makes and the third updates.
  'norms, activations and graphs': planned(FLOAT_SUMS, [WIDTH, WIDTH, WIDTH], [3, 3, 2], (slots, scope) => [
    {
      kind: 'norm',
      input: slots[0],
      output: slots[2],
      size: WIDTH,
      weight: noise(scope, 1, WIDTH),
      epsilon: 1e-5,
      centered: true,
    },
    ...(['silu', 'gelu', 'tanh', 'sigmoid'] as const).flatMap((name): Operation[] => [
      { kind: 'activate', function: name, input: slots[2], factor: slots[1], output: slots[0] },
      { kind: 'copy', input: slots[0], output: slots[2], accumulate: true },
    ]),
  ]),
  'attention on heads of 64': attention(64, { bits: 16 }),
  'attention on heads of 128': attention(128, { bits: 16 }),
  'attention on heads of 256': attention(256, { bits: 16 }),
  'attention on a packed cache': attention(32, { bits: 8 }),
  'the convolution and the delta rule': planned(
    FLOAT_SUMS,
    [8, 8, WIDTH, 2, WIDTH, WIDTH],
    [5, 1],
    (slots, scope) => [
      { kind: 'convolve', input: slots[2], output: slots[4], taps: noise(scope, 4, WIDTH) },
      {
        kind: 'delta',
        queries: slots[0],
        keys: slots[1],
        values: slots[4],
        steps: slots[3],
        strengths: slots[3],
        output: slots[5],
        keySize: 8,
        valueSize: WIDTH / 2,
        logRates: noise(scope, 1, 2),
        stepBiases: noise(scope, 1, 2, 1),
      },
    ],
  ),
  experts: planned(FLOAT_SUMS, [WIDTH, 3, 3, WIDTH], [4], (slots) => [
    { kind: 'route', input: slots[1], output: slots[2], chosen: 2, normalized: true },
    {
      kind: 'experts',
      input: slots[0],
      weights: slots[2],
      output: slots[3],
      experts: (['silu', 'tanh', 'relu'] as const).map((name) => ({
        slotWidths: Int32Array.of(WIDTH, WIDTH),
        ports: 2,
        operations: [{ kind: 'activate', function: name, input: slots[0], output: { ...slots[0], slot: 1 } }],
      })),
    },
  ]),
  patches: {
    tolerance: 0,
    prepare: (_, scope) => {
      const [input, output] = [0, 1].map((slot) => ({ slot, offset: 0, width: 3 })) as [SlotRange, SlotRange];
      const patches = { side: 4, size: 3, stride: 2, padding: 1 };
      const { handle } = addon().createPlan({
        slotWidths: Int32Array.of(3, 3),
        slotPlaces: Int32Array.of(16, 4),
        ports: 2,
        operations: [{ kind: 'patches', input, output, patches, pooling: 'largest' }],
      });
      const plan = scope.adopt(handle);
      return async (engine) => {
        const pooled = scope.matrix(4, 3);
        await engine.run('runPlan', { plan, rows: 1, ports: [noise(scope, 16, 3), pooled] });
        return [pooled.read()];
      };
    },
  },
  sampling: {
    tolerance: 1e-6,
    prepare: (_, scope) => async (engine) => {
      const greedy = { temperature: 0, topK: 0, topP: 1, minP: 0, random: 0.7 };
      const mask = new Int32Array(10).fill(0x3333_3333);
      const samplers = [greedy, { ...greedy, temperature: 0.1, topK: 20, topP: 0.9, mask, alternatives: 2 }];
      return [await engine.run('sample', { logits: noise(scope, 2, 300), samplers })];
    },
  },
};
