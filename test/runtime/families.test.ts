// The families whose checkpoints are laid out by transformers and sentence-transformers themselves.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { evaluate, exportModel, finetune, inspect } from '../../ts/index.js';
import { PRESETS } from '../../ts/recipes/presets.js';
import expected from '../fixtures/families.json';
import { describeOnEachIsa } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { collect, FLOAT_RECIPE, load, newOutput, quantizeTiny, SAMPLE_TEXT } from '../support/models.js';
import { relativeError } from '../support/numbers.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import { byteTokenizer, TINY_PROMPT } from '../support/tiny-models.js';

const { texts, pairs } = expected.inputs as any;
const QUIET = { threads: 1, onWarning: () => {} };
const GREEDY = { maxTokens: 12, ignoreEos: true };
const saved = (name: string, changes?, edit?) => writeLayout(tempFolder(), name, changes, edit);
const flat = (rows) => rows.flatMap((row) => [...row]);

function expectRows(actual, wanted, tolerance = 1e-4) {
  expect(actual).toHaveLength(wanted.length);
  actual.forEach((row, index) =>
    expect(relativeError(row, wanted[index]), `row ${index}`).toBeLessThan(tolerance),
  );
}

async function recordedLogits(model) {
  const [short, long] = [await model.logits(TINY_PROMPT.slice(0, 40)), await model.logits(TINY_PROMPT)];
  return [short.slice(-263), long.slice(5 * 263, 6 * 263), long.slice(-263)];
}

async function scoresOf(model) {
  return (await Promise.all(pairs.map(([query, document]) => model.rerank(query, [document])))).flat();
}

/** All that a model answers for the recorded inputs. */
async function answersOf(name: string, folder: string) {
  const model = await load(folder, QUIET);
  if (name in expected.decoders) return flat(await recordedLogits(model));
  if (name in expected.embedders) return flat(await model.embed(texts));
  return name in expected.rerankers ? scoresOf(model) : flat(await model.classify([...texts, ...pairs]));
}

describeOnEachIsa('in floats', () => {
  it.each(Object.entries<any>(expected.decoders))(
    "%s gives transformers' logits and tokens",
    async (name, own) => {
      const model = await load(saved(name), QUIET);
      expectRows(await recordedLogits(model), own.logits);
      expect((await collect(model.generate(TINY_PROMPT.slice(0, 34), GREEDY))).tokens).toEqual(own.generated);
      expect(model.warnings).toEqual(
        name.endsWith('multimodal') ? [expect.stringContaining('takes its text model')] : [],
      );
    },
  );

  it.each(Object.entries<any>(expected.embedders))(
    "%s gives sentence-transformers' vectors",
    async (name, own) => {
      const model = await load(saved(name), QUIET);
      expectRows(await model.embed(texts), own.vectors);
      expect(model.warnings).toEqual([]);
      if (!own.queries) return;
      expect(model.prompts).toEqual({ query: 'ask: ', document: 'text: ' });
      expectRows(await model.embed(texts, { promptName: 'query' }), own.queries);
      expectRows(await model.embed(texts, { prompt: 'ask: ' }), own.queries);
    },
  );

  it.each(Object.entries<any>(expected.classifiers))(
    "%s gives transformers' logits for texts and pairs",
    async (name, own) => {
      const model = await load(saved(name), QUIET);
      expectRows(await model.classify([...texts, ...pairs]), own.logits, 1e-3);
      expect(model).toMatchObject({ labels: own.labels, warnings: [] });
    },
  );

  it.each(Object.entries<any>(expected.rerankers))(
    "%s gives a CrossEncoder's raw scores",
    async (name, own) => {
      const model = await load(saved(name), QUIET);
      expectRows([await scoresOf(model)], [own.scores]);
      expect(model.warnings).toEqual([]);
    },
  );
});

const EACH_KIND = [
  'phi3-long',
  'gemma3-multimodal',
  'qwen3.5-moe',
  'gpt-oss-mxfp4',
  'gemma4',
  'mpnet',
  'bert-cross-encoder',
  'qwen3-classifier',
  'gemma3-embedder',
];
const OTHERS = [
  'gemma3-capped',
  'mixtral-fused',
  'qwen3-moe',
  'qwen3.5-multimodal',
  'gemma4-moe',
  'roberta',
  'nomic',
  'distilbert-classifier',
  'qwen3-embedder',
  'qwen3-chat-judge',
];
const QUICK = { samples: 12, seqLen: 32 };

describe('quantized', () => {
  it.each([...EACH_KIND, ...OTHERS])('%s is saved whole, and exported again', async (name) => {
    const source = saved(name);
    const wanted = await answersOf(name, source);
    const { output } = await quantizeTiny(source, { recipe: FLOAT_RECIPE });
    expect(await answersOf(name, output)).toEqual(wanted);
    const exported = await exportModel({ model: output, output: newOutput(), format: 'safetensors' });
    expect(await answersOf(name, exported.output)).toEqual(wanted);
  });

  it.each(EACH_KIND)('%s comes nearer to floats with more bits, and meets a size', async (name) => {
    const source = saved(name);
    const wanted = await answersOf(name, source);
    const errorOf = async ({ output }) => relativeError(await answersOf(name, output), wanted);
    const [coarse, fine] = [
      await quantizeTiny(source, { ...QUICK, bits: 3 }),
      await quantizeTiny(source, { ...QUICK, bits: 8 }),
    ];
    const sized = await quantizeTiny(source, { ...QUICK, size: Math.floor((coarse.bytes + fine.bytes) / 2) });
    expect(sized.bytes).toBeLessThanOrEqual((coarse.bytes + fine.bytes) / 2);
    expect(await errorOf(fine)).toBeLessThan(0.08);
    expect(await errorOf(fine)).toBeLessThan((await errorOf(coarse)) / 3);
    expect(await errorOf(sized)).toBeLessThan(await errorOf(coarse));
  });
});

const REFUSED = {
  'gemma3-capped': {},
  'mpnet-classifier': { gbs: 'Only decoders' },
  'phi3-long': {},
  'qwen3.5-moe': { best: 'too few tokens' },
  'gemma4-multimodal': { gbs: 'rotation.heads' },
};

it.each([
  ['gemma3-capped', 'a norm after each branch'],
  ['qwen3.5-moe', 'into experts'],
  ['gemma4-multimodal', 'a norm after each branch'],
])('a rotated stream is refused for %s', async (name, reason) => {
  const recipe = { extends: 'gbs', rotation: { stream: true } };
  await expectFailure(quantizeTiny(saved(name), { ...QUICK, recipe }), 'UNSUPPORTED_MODEL', reason);
});

/** At their own few bits, these would leave too little of a random model to tell a fault by. */
const BITS = { gbs: 8, pvq: 5, gptvq: 4, fp4: 6 };

describe.each(Object.entries(REFUSED))('every preset on %s', (name, refusals) => {
  const source = saved(name, { 'config.json': { num_hidden_layers: 1 } });
  let wanted;

  it.each([...PRESETS.keys()])('%s works, or is refused with its reason', async (preset) => {
    const recipe = {
      extends: preset,
      ...(preset === 'gbs' && { clipSearch: { metric: 'divergence', tokens: 64, tolerance: 0.3 } }),
    };
    const job = quantizeTiny(source, { ...QUICK, recipe, bits: BITS[preset] });
    if (refusals[preset]) return void (await expectFailure(job, 'UNSUPPORTED_MODEL', refusals[preset]));
    // Unrelated outputs would be 1.4 apart.
    const error = relativeError(
      await answersOf(name, (await job).output),
      (wanted ??= await answersOf(name, source)),
    );
    expect(error).toBeGreaterThan(0);
    expect(error).toBeLessThan(0.7);
  });
});

describe.each(['phi3-long', 'gemma3-capped', 'gpt-oss', 'qwen3.5-moe', 'gemma4'])('%s', (name) => {
  it('generates in a batch what it does alone, also when it loses its pages', async () => {
    const { output } = await quantizeTiny(saved(name));
    const prompts = [30, 34, 39, 40, 41, 70].map((length) => TINY_PROMPT.slice(0, length));
    const all = async (options) => {
      const model = await load(output, options);
      return Promise.all(
        prompts.map((prompt) => collect(model.generate(prompt, { ...GREEDY, temperature: 1, seed: 3 }))),
      );
    };
    const alone = await all({ maxBatch: 1, threads: 1 });
    const { maxCacheBytes } = (await load(output, { maxBatch: 1 })).stats();
    expect([await all({ threads: 2 }), await all({ maxCacheBytes, threads: 1 })]).toEqual([alone, alone]);
  });

  it('scores choices by the logits of the whole sequence', async () => {
    const source = saved(name);
    const model = await load(source, QUIET);
    const logProbability = async (ids: number[], from: number) => {
      const logits = await model.logits(ids.slice(0, -1));
      return ids.slice(from).reduce((sum, id, at) => {
        const row = logits.subarray((from + at - 1) * 263, (from + at) * 263);
        return sum + row[id] - Math.log(row.reduce((total, logit) => total + Math.exp(logit), 0));
      }, 0);
    };
    // The tokenizer would close the context with its end token.
    writeFileSync(join(source, 'tokenizer.json'), JSON.stringify(byteTokenizer()));
    const [context, choices] = ['Thirty letters of a context go', ['a', 'on and on and on and on', 'b']];
    const { answers } = await evaluate({
      model: source,
      choices: [{ context, choices, label: 0 }],
      threads: 1,
    });
    for (const [index, choice] of choices.entries())
      expect(answers[0].logLikelihoods[index]).toBeCloseTo(
        await logProbability([...Buffer.from(`${context} ${choice}`)], 30),
        3,
      );
  });

  it.each(['statqat', 'default'])('trains under %s', async (recipe) => {
    const settings = { text: SAMPLE_TEXT, seqLen: 48, learningRate: 3e-3, threads: 1 };
    const source = saved(name);
    const divergenceOf = async (steps: number) => {
      const { output } = await finetune({
        ...settings,
        steps,
        model: source,
        output: newOutput(),
        recipe,
        bits: 2,
        loss: 'distillation',
      });
      return (
        await evaluate({
          model: output,
          reference: source,
          text: SAMPLE_TEXT,
          context: 48,
          windows: 20,
          threads: 1,
        })
      ).klDivergence;
    };
    expect(await divergenceOf(20)).toBeLessThan((await divergenceOf(1))!);
  });
});

describe('correction toward the float model', () => {
  it("lowers the divergence behind Gemma's norms", async () => {
    const source = saved('gemma3');
    const divergenceOf = async (mode: string) => {
      const { output } = await quantizeTiny(source, {
        bits: 3,
        samples: 32,
        recipe: { calibration: { mode } },
      });
      return (
        await evaluate({ model: output, reference: source, text: SAMPLE_TEXT, context: 128, threads: 1 })
      ).klDivergence!;
    };
    expect(await divergenceOf('corrective')).toBeLessThan(0.9 * (await divergenceOf('sequential')));
  });

  it('warns when it has too few tokens', async () => {
    const { warnings } = await quantizeTiny(saved('gemma3'), { samples: 1 });
    expect(warnings).toEqual([expect.stringContaining('takes 152 calibration tokens. With 128')]);
  });
});

describe('a decoder that embeds', () => {
  it('also generates, at the same time and in pieces, with the same bits', async () => {
    const changes = {
      'config.json': { max_position_embeddings: 2000 },
      'tokenizer_config.json': { model_max_length: 2000 },
    };
    const model = await load(saved('qwen3-embedder', changes), QUIET);
    const many = [...texts, texts[2].repeat(4)];
    const jobs = [
      () => model.embed(many),
      () => collect(model.generate(TINY_PROMPT, GREEDY)),
      () => model.logits([1, 2]),
    ];
    const alone: unknown[] = [];
    for (const job of jobs) alone.push(await job());
    expect(await Promise.all(jobs.map((job) => job()))).toEqual(alone);
  });

  it('still generates if its modules cannot be followed', async () => {
    const model = await load(
      saved('qwen3-embedder', { 'sentence_bert_config.json': { transformer_task: 'fill-mask' } }),
      QUIET,
    );
    expect(model.warnings).toEqual([expect.stringMatching(/fill-mask.*but not embed/)]);
    expect(await model.logits([1])).toHaveLength(263);
    await expectFailure(model.embed(['a']), 'UNSUPPORTED_MODEL', 'generate()');
  });

  it('is evaluated by its vectors too', async () => {
    const source = saved('qwen3-embedder');
    const { output } = await quantizeTiny(source, QUICK);
    const found = await evaluate({
      model: output,
      reference: source,
      text: SAMPLE_TEXT,
      context: 64,
      windows: 4,
    });
    expect(found.perplexity).toBeGreaterThan(1);
    expect(found.cosineSimilarity).toBeGreaterThan(0.99);
    expect(found.cosineSimilarity).toBeLessThan(1);
  });
});

describe('a classifier', () => {
  it('keeps its head in floats, and has more bits than a decoder unless it is given some', async () => {
    const formatsOf = async (options) => {
      const { layers } = await inspect(
        (await quantizeTiny(saved('bert-reranker'), { ...QUICK, ...options })).output,
      );
      return ['.query', 'pooler.dense', 'classifier'].map(
        (end) => layers.find(({ name }) => name.endsWith(end))!.bits,
      );
    };
    expect(await formatsOf({})).toEqual([6, undefined, undefined]);
    expect(await formatsOf({ recipe: 'default' })).toEqual([6, undefined, undefined]);
    expect(await formatsOf({ bits: 4 })).toEqual([4, undefined, undefined]);
  });

  it('is evaluated by its labels', async () => {
    const [source, lines] = [
      saved('distilbert-classifier'),
      readFileSync(SAMPLE_TEXT, 'utf8')
        .split(' ')
        .filter((word) => /^\w+$/.test(word))
        .slice(0, 60),
    ];
    const { output } = await quantizeTiny(source, { ...QUICK, bits: 2 });
    const [ours, theirs] = await Promise.all(
      [output, source].map(async (folder) =>
        (await (await load(folder)).classify(lines)).map((logits) => {
          const weights = [...logits].map(Math.exp);
          return weights.map((weight) => weight / (weights[0] + weights[1] + weights[2]));
        }),
      ),
    );
    const mean = (of) => lines.reduce((sum, _, line) => sum + of(ours[line], theirs[line]), 0) / lines.length;
    const found = await evaluate({ model: output, reference: source, text: { text: lines.join('\n') } });
    expect(found.klDivergence).toBeCloseTo(
      mean((q, p) => p.reduce((sum, own, at) => sum + own * Math.log(own / q[at]), 0)),
      6,
    );
    expect(found.top1Agreement).toBe(
      mean((q, p) => Number(q.indexOf(Math.max(...q)) === p.indexOf(Math.max(...p)))),
    );
    expect(found.cosineSimilarity).toBeNull();
  });

  it('scores a document the same among many as alone', async () => {
    const model = await load((await quantizeTiny(saved('bert-reranker'), QUICK)).output, { threads: 2 });
    const documents = Array.from({ length: 150 }, (_, index) => `${index} ${'ab'.repeat(index % 11)}`);
    const alone: number[] = [];
    for (const document of documents) alone.push(...(await model.rerank('which?', [document])));
    expect(await model.rerank('which?', documents)).toEqual(alone);
    expect(await model.rerank('which?', [])).toEqual([]);
  });
});

describe('what cannot be done', () => {
  it('is refused with what the model has instead', async () => {
    const [labels, reranker, embedder] = await Promise.all(
      ['distilbert-classifier', 'bert-reranker', 'gemma3-embedder'].map((name) => load(saved(name), QUIET)),
    );
    await expectFailure(labels.rerank('a', ['b']), 'UNSUPPORTED_MODEL', '3 labels', 'classify()');
    await expectFailure(reranker.embed(['a']), 'UNSUPPORTED_MODEL', 'rerank()');
    await expectFailure(embedder.classify(['a']), 'UNSUPPORTED_MODEL', 'embed()');
    await expectFailure(embedder.logits([1]), 'UNSUPPORTED_MODEL', 'embed()');
    await expectFailure(labels.classify(['a', ['b']] as any), 'INVALID_ARGUMENT', 'input 1');
    await expectFailure(reranker.rerank(1 as any, ['b']), 'INVALID_ARGUMENT', 'query');
    await expectFailure(reranker.rerank('a', ['b', null] as any), 'INVALID_ARGUMENT', 'document 1');
    await expectFailure(
      reranker.rerank('a', ['b'], { promptName: 'query' }),
      'INVALID_ARGUMENT',
      'without prompts',
    );
    await expectFailure(embedder.embed(['a'], { promptName: 'constructor' }), 'INVALID_ARGUMENT', 'document');
    await expectFailure(
      embedder.embed(['a'], { promptName: 'query', prompt: '' }),
      'INVALID_ARGUMENT',
      'both',
    );
    await expectFailure(
      exportModel({ model: saved('bert-reranker'), output: newOutput(), format: 'gguf' }),
      'UNSUPPORTED_MODEL',
      'classifier',
    );
  });

  it.each([
    ['nomic', 'config.json', { prenorm: true }, 'UNSUPPORTED_MODEL', 'prenorm'],
    ['nomic', 'config.json', { rotary_emb_base: 10000 }, 'UNSUPPORTED_MODEL', 'rotary_emb_base'],
    [
      'roberta',
      'config.json',
      { architectures: ['RobertaForQuestionAnswering'] },
      'UNSUPPORTED_MODEL',
      'QuestionAnswering',
    ],
    ['roberta', 'config.json', { pad_token_id: null }, 'INVALID_CHECKPOINT', 'pad_token_id'],
    ['gemma3', 'config.json', { layer_types: ['full_attention'] }, 'UNSUPPORTED_MODEL', 'layer type'],
    [
      'phi3',
      'config.json',
      { rope_scaling: { type: 'longrope', short_factor: [1], long_factor: [1] } },
      'INVALID_CHECKPOINT',
      'short_factor',
    ],
    ['phi3', 'config.json', { rope_scaling: { type: 'linear', factor: 2 } }, 'UNSUPPORTED_MODEL', 'linear'],
    [
      'distilbert-classifier',
      'config.json',
      { id2label: { 0: 'a' } },
      'INVALID_CHECKPOINT',
      'classifier.weight',
    ],
    [
      'gemma3-embedder',
      '2_Dense/config.json',
      { activation_function: 'torch.nn.Mish' },
      'UNSUPPORTED_MODEL',
      'Mish',
    ],
    ['gemma3-embedder', '3_Dense/config.json', { in_features: 31 }, 'INVALID_CHECKPOINT', 'in_features'],
  ])('in %s, %s with %j, is refused by name', async (name, file, changes, code, cause) => {
    await expectFailure(load(saved(name, { [file]: changes })), code, cause);
  });
});
