// The modules of sentence-transformers that follow the transformer: pooling, dense layers and a reranker's score.
import { z } from 'zod';
import { describe } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { MODULE_FILES, MODULE_FOLDER, SENTENCE_FILES } from '../io/layout.js';
import { readHeader } from '../io/safetensors.js';
import { storeOf } from '../io/tensor-store.js';
import type { ActivationFunction } from '../native/operations.js';
import type { DenseModule } from '../runtime/dense-layers.js';
import { type Architecture, Graph, type Value, wholeGraph } from '../runtime/graph.js';
import { POOLING_MODES, type PoolingMode } from '../runtime/pooling.js';
import { layerTensors, vectorTensors } from '../runtime/tensors.js';
import { width as widthSchema } from './config.js';
import type { SentenceFiles } from './sentence-files.js';

export interface Modules {
  /** Their vectors are joined. */
  modes: readonly PoolingMode[];
  /** Whether the tokens of a prompt are pooled too. */
  poolsPrompt: boolean;
  dense: readonly DenseModule[];
  normalize: boolean;
  /** For a decoder that reranks: the score is the last logit of one token, less that of another. */
  verdicts?: { yes: number; no?: number };
}

/** The older spelling has a flag for each mode. Their vectors are joined in this order. */
const MODE_FLAGS: Record<string, PoolingMode> = {
  pooling_mode_cls_token: 'cls',
  pooling_mode_max_tokens: 'max',
  pooling_mode_mean_tokens: 'mean',
  pooling_mode_mean_sqrt_len_tokens: 'mean_sqrt_len_tokens',
  pooling_mode_weightedmean_tokens: 'weightedmean',
  pooling_mode_lasttoken: 'lasttoken',
};

const mode = z.enum(POOLING_MODES);
const poolingSchema = z.looseObject({
  pooling_mode: z.union([mode, z.array(mode).min(1).max(POOLING_MODES.length)]).nullish(),
  include_prompt: z.boolean().nullish(),
});

const denseSchema = z.looseObject({
  in_features: widthSchema,
  out_features: widthSchema,
  bias: z.boolean().default(true),
  activation_function: z.string().default('torch.nn.Tanh'),
  use_residual: z.boolean().default(false),
});

/** By PyTorch's class. */
const ACTIVATIONS = new Map<string, ActivationFunction | undefined>([
  ['Identity', undefined],
  ['Tanh', 'tanh'],
  ['ReLU', 'relu'],
  ['GELU', 'gelu'],
  ['SiLU', 'silu'],
]);

/** It counts even where no list of modules names it. */
const USUAL_POOLING = '1_Pooling';

const ON_POOLED = { module_input_name: ['sentence_embedding'], module_output_name: ['sentence_embedding'] };

/** The kinds of module that may follow each. */
const SUCCESSORS: Record<string, readonly string[]> = {
  '': ['Transformer'],
  Transformer: ['Pooling', 'LogitScore'],
  Pooling: ['Dense', 'Normalize'],
  Dense: ['Dense', 'Normalize'],
};

async function readPooling(
  files: SentenceFiles,
  path: string,
): Promise<Pick<Modules, 'modes' | 'poolsPrompt'>> {
  const accounted = [
    ...Object.keys({ ...poolingSchema.shape, ...MODE_FLAGS }),
    'word_embedding_dimension',
    'embedding_dimension',
  ];
  const pooling = await files.read(`${path}/${MODULE_FILES.config}`, poolingSchema, { accounted });
  const flagged = Object.entries(MODE_FLAGS).flatMap(([flag, name]) =>
    pooling[flag] === true ? [name] : [],
  );
  return {
    modes: [pooling.pooling_mode ?? (flagged.length > 0 ? flagged : 'mean')].flat() as PoolingMode[],
    poolsPrompt: pooling.include_prompt !== false,
  };
}

async function readDense(files: SentenceFiles, path: string, inputs: number): Promise<DenseModule> {
  const [name, weights] = [`${path}/${MODULE_FILES.config}`, `${path}/${MODULE_FILES.weights}`];
  if (!files.has(weights))
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${files.pathOf(weights)} is missing. If the layer is a pickle file, load the model with sentence-transformers and call save() to convert it.`,
    );
  const config = await files.read(name, denseSchema, {
    accounted: Object.keys(denseSchema.shape),
    fixed: ON_POOLED,
  });
  const { out_features: outputs, activation_function: function_ } = config;
  const kind = /^torch\.nn\.(?:.*\.)?(\w+)$/.exec(function_)?.[1] ?? '';
  if (!ACTIVATIONS.has(kind)) files.refuse(name, 'activation_function', function_);
  if (config.in_features !== inputs)
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${files.pathOf(name)}: expected in_features to be ${inputs}, found ${config.in_features}.`,
    );

  const graph = new Graph();
  const input = graph.input(inputs);
  const linear = (layer: string, bias: boolean): Value =>
    graph.linear(input, { name: layer, outputs, inputs, role: 'head', bias });
  const [product, activation] = [linear('linear', config.bias), ACTIVATIONS.get(kind)];
  let output = activation ? graph.activate(product, activation) : product;
  if (config.use_residual) output = graph.add(output, inputs === outputs ? input : linear('residual', false));

  const { tensors } = await readHeader(files.pathOf(weights));
  const checkpoint = storeOf(files.pathOf(path), new Map(tensors.map((tensor) => [tensor.name, tensor])));
  for (const layer of graph.layers()) layerTensors({ checkpoint }, layer);
  vectorTensors({ checkpoint }, graph);
  return { graph, input, output, checkpoint };
}

async function readVerdicts(
  files: SentenceFiles,
  path: string,
  vocabulary: number,
): Promise<Modules['verdicts']> {
  const token = z.int().min(0).lt(vocabulary);
  const schema = z.looseObject({ true_token_id: token, false_token_id: token.nullish() });
  const known = { accounted: Object.keys(schema.shape), fixed: { module_input_name: ['causal_logits'] } };
  const config = await files.read(`${path}/${MODULE_FILES.config}`, schema, known);
  return { yes: config.true_token_id, no: config.false_token_id ?? undefined };
}

/** Without a list of modules, a text's vector is the mean of its tokens, as in sentence-transformers. */
export async function readModules(files: SentenceFiles, architecture: Architecture): Promise<Modules> {
  const { kind, classifier, vocabulary, lastHidden, head } = architecture;
  const { width } = wholeGraph({ ...architecture, head: lastHidden ?? head }).output;
  const schema = z.array(z.object({ type: z.string(), path: z.string() })).max(10);
  const found: Modules = { modes: ['mean'], poolsPrompt: true, dense: [], normalize: false };
  // Version 1 saved no dense layers.
  const barred = [
    classifier && 'Pooling',
    kind !== 'decoder' && 'LogitScore',
    files.reporter.savedAsVersion1 && 'Dense',
  ];
  let last = '';
  const listed = (await files.readIfPresent(SENTENCE_FILES.modules, schema)) ?? [];
  for (const { type, path } of listed) {
    const own = type.split('.').at(-1)!;
    const isPlaced = own === 'Normalize' || (own === 'Transformer' ? path === '' : MODULE_FOLDER.test(path));
    if (
      !SUCCESSORS[last]?.includes(own) ||
      barred.includes(own) ||
      !isPlaced ||
      !type.startsWith('sentence_transformers.')
    ) {
      files.refuse(SENTENCE_FILES.modules, `the module ${describe(type)} in`, path);
      found.normalize ||= own === 'Normalize';
      continue;
    }
    last = own;
    if (own === 'Pooling') Object.assign(found, await readPooling(files, path));
    if (own === 'LogitScore') found.verdicts = await readVerdicts(files, path, vocabulary);
    if (own === 'Dense') {
      const inputs = found.dense.at(-1)?.output.width ?? found.modes.length * width;
      found.dense = [...found.dense, await readDense(files, path, inputs)];
    }
    if (own === 'Normalize') {
      await files.readIfPresent(`${path}/${MODULE_FILES.config}`, z.looseObject({}), {
        accounted: [],
        fixed: ON_POOLED,
      });
      found.normalize = true;
    }
  }
  if (
    !listed.some(({ type }) => type.endsWith('.Pooling')) &&
    files.has(`${USUAL_POOLING}/${MODULE_FILES.config}`)
  )
    Object.assign(found, await readPooling(files, USUAL_POOLING));
  return found;
}
