// The share of a pass that goes to the convolution and the delta rule, at Qwen3.5's shapes: the time that it saves to leave them out.
import { table } from '../dist/cli/reports.js';
import { median } from '../dist/common/numbers.js';
import { qwen35 } from '../dist/models/qwen3-5.js';
import { withEngine } from '../dist/native/engine.js';
import type { Architecture, Graph, Value } from '../dist/runtime/graph.js';
import { interleave, showSamples } from './comparison.js';
import { generateNetwork, sourceOf } from './generated-network.js';

const SHAPES = {
  '0.8B': {
    hidden_size: 1024,
    intermediate_size: 3584,
    num_attention_heads: 8,
    num_key_value_heads: 2,
    linear_num_value_heads: 16,
    num_hidden_layers: 24,
  },
  '4B': {
    hidden_size: 2560,
    intermediate_size: 9216,
    num_attention_heads: 16,
    num_key_value_heads: 4,
    linear_num_value_heads: 32,
    num_hidden_layers: 8,
  },
};

function withoutRecurrence(architecture: Architecture): Architecture {
  const skipping = {
    convolve: (x: Value): Value => x,
    deltaRule: (operands: Value[]): Value => operands[2]!,
  };
  return {
    ...architecture,
    transformerLayer: (graph: Graph, x, index) =>
      architecture.transformerLayer(Object.assign(graph, skipping), x, index),
  };
}

export function measureDeltaRule(threads: number, rounds: number): Promise<string> {
  return withEngine({ threads }, async (engine) => {
    const rows = [['shape', 'tokens', 'whole, µs', 'without, µs', 'share']];
    for (const [name, shape] of Object.entries(SHAPES)) {
      const architecture = qwen35(sourceOf({ vocab_size: 1024, ...shape }), false);
      const both = [
        await generateNetwork(engine, architecture),
        await generateNetwork(engine, withoutRecurrence(architecture)),
      ];
      for (const tokens of [1, 512]) {
        const timers = both.map(
          ({ time }) =>
            async (): Promise<number> =>
              1e6 * (await time(tokens, tokens > 1 ? 1 : 16)),
        );
        await interleave(1, timers);
        const [whole, without] = (await interleave(rounds, timers)) as [number[], number[]];
        const share = median(whole.map((own, round) => 1 - without[round]! / own));
        rows.push([
          name,
          String(tokens),
          showSamples(whole),
          showSamples(without),
          `${(100 * share).toFixed(0)}%`,
        ]);
      }
      for (const { network } of both) network.release();
    }
    return `The convolution and the delta rule on ${engine.instructionSet}, in passes without a head\n${table(rows)}`;
  });
}
