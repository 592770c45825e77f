// Decoder layers of Qwen3-30B-A3B's shape against the machine's limits: their mixtures alone, and whole.
import { table } from '../dist/cli/reports.js';
import { median, sumOf } from '../dist/common/numbers.js';
import { bytesPastCache, LimitProbe } from '../dist/eval/machine-limits.js';
import { mixtral } from '../dist/models/mixtral.js';
import { expertMlps, projectPrecisely } from '../dist/models/parts.js';
import { withEngine } from '../dist/native/engine.js';
import { withScope } from '../dist/native/memory.js';
import type { Recipe } from '../dist/recipes/schema.js';
import { type Architecture, type Graph, type Layer, type Value, wholeGraph } from '../dist/runtime/graph.js';
import { showSamples } from './comparison.js';
import { DUAL_GRAINED, generateNetwork, sourceOf } from './generated-network.js';

const [EXPERTS, CHOSEN, INNER] = [128, 8, 768];
const WHOLE = mixtral(
  sourceOf({
    vocab_size: 1024,
    hidden_size: 2048,
    intermediate_size: 6144,
    num_hidden_layers: 5,
    num_attention_heads: 32,
    num_key_value_heads: 4,
    head_dim: 128,
    num_experts: EXPERTS,
    num_experts_per_tok: CHOSEN,
    moe_intermediate_size: INNER,
    norm_topk_prob: true,
  }),
  'qwen3_moe',
);

const MIXTURES: Architecture = {
  ...WHOLE,
  transformerLayer(graph: Graph, hidden: Value, index: number): Value {
    const x = graph.plainNorm(hidden, 1e-6);
    const weights = graph.route(projectPrecisely(graph, x, `${index}.gate`, EXPERTS), {
      chosen: CHOSEN,
      normalized: true,
    });
    return graph.add(
      hidden,
      expertMlps(graph, x, weights, `${index}.experts`, { inner: INNER, activation: 'silu' }),
    );
  },
};

const CASES: [string, Architecture, Recipe?][] = [
  ['mixtures', MIXTURES],
  ['decoder layers', WHOLE],
  ['decoder layers, dual-grained', WHOLE, DUAL_GRAINED],
];

/** What one token takes of a layer. */
function shareOf({ role, siblings }: Layer): number {
  if (role === 'embedding') return 0;
  return siblings ? CHOSEN / EXPERTS : 1;
}

/** A pass goes on with its last token alone after the last attention, so a prompt's last mixture is not counted. */
function promptOperations(architecture: Architecture): number {
  const { graph } = wholeGraph(architecture);
  const nodes = graph.allNodes();
  const end = nodes.findLastIndex(({ kind }) => kind === 'attention');
  const layers = (end < 0 ? nodes : nodes.slice(0, end)).flatMap((node) =>
    node.kind === 'linear' ? [node.layer] : [],
  );
  return sumOf(layers, (layer) =>
    layer.precise ? 0 : 2 * 512 * shareOf(layer) * layer.outputs * layer.inputs,
  );
}

export function measureExperts(threads: number, rounds: number): Promise<string> {
  return withEngine({ threads }, (engine) =>
    withScope(async (scope) => {
      const memory = scope.bytes(bytesPastCache());
      await engine.run('clear', { values: memory.asMatrix(1024, memory.size / 4096) });
      const rows = [['', 'decode µs', 'of bandwidth', 'prompt of 512, ms', 'of INT8 peak', 'GB/s', 'GOPS']];
      for (const [name, architecture, recipe] of CASES) {
        const { network, bytesOf, time } = await generateNetwork(engine, architecture, recipe);
        const probe = new LimitProbe(engine, memory);
        const [decoding, prompts] = [[] as number[], [] as number[]];
        await time(512, 1);
        for (let round = 0; round < rounds; round++) {
          decoding.push(1e6 * (await time(1, 64)));
          await probe.sample();
          prompts.push(1e3 * (await time(512, 1)));
        }
        network.release();
        const { readBytesPerSecond, int8OpsPerSecond } = probe.limits();
        const bytes = sumOf(
          wholeGraph(architecture).graph.layers(),
          (layer) => shareOf(layer) * bytesOf(layer),
        );
        rows.push([
          name,
          showSamples(decoding),
          `${((1e8 * bytes) / median(decoding) / readBytesPerSecond).toFixed(0)}%`,
          showSamples(prompts),
          `${((1e5 * promptOperations(architecture)) / median(prompts) / int8OpsPerSecond).toFixed(0)}%`,
          ...[readBytesPerSecond, int8OpsPerSecond].map((limit) => (limit / 1e9).toFixed(0)),
        ]);
      }
      return `${WHOLE.depth} decoder layers of Qwen3-30B-A3B's shape on ${engine.instructionSet}\n${table(rows)}`;
    }),
  );
}
