// Whole passes at SmolLM2-1.7B's shape, with `default`'s trellis against dual-grained weights.
import { table } from '../dist/cli/reports.js';
import { median } from '../dist/common/numbers.js';
import { llama } from '../dist/models/llama.js';
import { withEngine } from '../dist/native/engine.js';
import { interleave, showSamples } from './comparison.js';
import { DUAL_GRAINED, generateNetwork, sourceOf } from './generated-network.js';

const CONFIG = {
  vocab_size: 49_152,
  hidden_size: 2048,
  intermediate_size: 8192,
  num_hidden_layers: 24,
  num_attention_heads: 32,
  tie_word_embeddings: true,
};

export function compareTrellis(threads: number, rounds: number): Promise<string> {
  return withEngine({ threads }, async (engine) => {
    const architecture = llama(sourceOf(CONFIG), 'llama');
    // The head's scales do not bear on its speed, and their search is slow.
    const head = { scales: DUAL_GRAINED.scales };
    const both = [
      await generateNetwork(engine, architecture, { head }),
      await generateNetwork(engine, architecture, { ...DUAL_GRAINED, head }),
    ];
    const rows = [['tokens', 'trellis, ms', 'dual-grained, ms', 'speed over dual-grained']];
    for (const [tokens, passes] of [
      [1, 16],
      [8, 4],
      [512, 1],
    ] as const) {
      const timers = both.map(
        ({ time }) =>
          async (): Promise<number> =>
            1e3 * (await time(tokens, passes)),
      );
      const [trellis, dual] = (await interleave(rounds, timers)) as [number[], number[]];
      const ratio = median(dual.map((own, round) => own / trellis[round]!));
      rows.push([String(tokens), showSamples(trellis), showSamples(dual), `${ratio.toFixed(2)}x`]);
    }
    for (const { network } of both) network.release();
    return `Passes of SmolLM2-1.7B's shape on ${engine.instructionSet}\n${table(rows)}`;
  });
}
