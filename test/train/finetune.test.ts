import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { evaluate, inspect, type Progress } from '../../ts/index.js';
import { Batches } from '../../ts/train/trainer.js';
import fixture from '../fixtures/gradients.json';
import { expectFailure } from '../support/failure.js';
import {
  contents,
  FLOAT_RECIPE,
  load,
  newOutput,
  quantizeTiny,
  SAMPLE_TEXT,
  tinyModel,
} from '../support/models.js';
import { largestGap, softmax } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { TINY_ENCODERS, writeTinyEncoder } from '../support/tiny-encoders.js';
import { TINY_PROMPT } from '../support/tiny-models.js';
import { finetuneTiny } from '../support/training.js';

const ONE_WINDOW = {
  text: { text: Buffer.from(TINY_PROMPT).toString() },
  seqLen: TINY_PROMPT.length - 1,
  batchSize: 1,
};
const STATIC = {
  extends: 'statqat',
  activations: { format: 'integer', bits: 6, scale: 'static', rule: 'iterative' },
};

/** Stops a job once it has done so many steps. */
async function interrupted(source: string, options, after: number) {
  const controller = new AbortController();
  const onProgress = ({ stage, done }: Progress) => stage === 'train' && done === after && controller.abort();
  await expect(finetuneTiny(source, { ...options, onProgress, signal: controller.signal })).rejects.toThrow(
    'abort',
  );
}

describe('finetune', () => {
  it("follows PyTorch's AdamW, with decay, clipping, a warm-up and a cosine", async () => {
    const { settings, losses: expected } = fixture.training;
    const { losses, finalLoss } = await finetuneTiny(tinyModel('gpt2'), {
      ...ONE_WINDOW,
      ...settings,
      recipe: FLOAT_RECIPE,
    });
    expect(largestGap([...losses, finalLoss], expected)).toBeLessThan(1e-4);
  });

  it.each([
    ['gpt2', 'statqat'],
    ['gpt2', FLOAT_RECIPE],
    ['llama-bf16', STATIC],
    [
      'qwen3',
      {
        extends: 'statqat',
        weights: { format: 'minifloat', groupSize: 'tensor' },
        activations: { format: 'minifloat', bits: 4 },
      },
    ],
  ])('saves the %s that its last forward pass ran, under %j', async (name, recipe) => {
    const { output, losses, finalLoss } = await finetuneTiny(tinyModel(name), { ...ONE_WINDOW, recipe });
    const logits = await (await load(output)).logits(TINY_PROMPT.slice(0, -1));
    const ofTokens = TINY_PROMPT.slice(1).map(
      (next, at) => -Math.log(softmax(logits.subarray(263 * at, 263 * at + 263))[next]),
    );
    expect(ofTokens.reduce((a, b) => a + b) / ofTokens.length).toBeCloseTo(finalLoss, 5);
    expect(finalLoss).toBeLessThan(0.9 * losses[0]);
  });

  it('gives an ordinary packed model, which distillation brings nearer to the float one', async () => {
    const model = tinyModel('llama');
    const trained = await finetuneTiny(model, { loss: 'distillation', bits: 3, steps: 80, batchSize: 4 });
    const rounded = await quantizeTiny(model, { recipe: 'statqat', bits: 3 });
    expect((await inspect(trained.output)).layers).toEqual((await inspect(rounded.output)).layers);
    const [after, before] = await Promise.all(
      [trained, rounded].map(({ output }) =>
        evaluate({ model: output, reference: model, text: SAMPLE_TEXT, context: 40 }),
      ),
    );
    expect(after.klDivergence).toBeLessThan(0.6 * before.klDivergence!);
  });

  it('gives the same bytes on any threads, and when it recomputes activations to save memory', async () => {
    const source = tinyModel('llama', { num_hidden_layers: 4 });
    const reports: Progress[] = [];
    const roomy = await finetuneTiny(source, { threads: 1, onProgress: (report) => reports.push(report) });
    const tight = await finetuneTiny(source, { threads: 3, maxMemoryBytes: roomy.memoryBytes - 1 });
    expect([roomy.recomputed, tight.recomputed]).toEqual([false, true]);
    expect(contents(tight.output)).toEqual(contents(roomy.output));
    expect(reports[0]).toEqual({
      stage: 'prepare',
      done: 0,
      total: 1,
      memoryBytes: roomy.memoryBytes,
      diskBytes: expect.any(Number),
    });
    expect(reports[0].diskBytes / roomy.bytes).toBeCloseTo(1, 0);
    expect(reports.flatMap(({ loss }) => loss ?? [])).toEqual(roomy.losses);
    await expectFailure(
      finetuneTiny(source, { maxMemoryBytes: tight.memoryBytes - 1 }),
      'OUT_OF_MEMORY',
      'maxMemoryBytes',
    );
  });

  it('resumes to the bytes of an unbroken run, and then leaves only the model', async () => {
    const source = tinyModel('gpt2');
    const whole = await finetuneTiny(source, { recipe: STATIC });
    const options = { recipe: STATIC, output: newOutput() };
    await interrupted(source, options, 2);
    await interrupted(source, options, 6);
    const steps: number[] = [];
    const resumed = await finetuneTiny(source, {
      ...options,
      onProgress: ({ stage, done }) => stage === 'train' && steps.push(done),
    });
    expect([steps, resumed.losses, contents(resumed.output)]).toEqual([
      [6],
      whole.losses,
      contents(whole.output),
    ]);
    expect(readdirSync(dirname(options.output))).toEqual(['out']);
  });

  it("refuses another job's state, and keeps it", async () => {
    const [source, output] = [tinyModel('gpt2'), newOutput()];
    await interrupted(source, { output }, 1);
    for (const changes of [{ steps: 7 }, { bits: 3 }, { text: { text: 'Other words. '.repeat(99) } }])
      await expectFailure(finetuneTiny(source, { output, ...changes }), 'OUTPUT_EXISTS', 'out.lowbit-state');
    await expectFailure(
      finetuneTiny(tinyModel('gpt2', {}, { edit: (tensors) => tensors.get('ln_f.bias').data.fill(1) }), {
        output,
      }),
      'OUTPUT_EXISTS',
      'another model',
    );
    expect(readdirSync(dirname(output))).toEqual(['out.lowbit-state']);
  });

  it('sets a damaged state aside and starts again, but leaves a file that may be no state', async () => {
    const source = tinyModel('gpt2');
    const whole = await finetuneTiny(source);
    for (const damage of [(bytes) => bytes.fill(1, 90_000, 90_004), (bytes) => bytes.subarray(0, 50_000)]) {
      const output = newOutput();
      await interrupted(source, { output }, 1);
      writeFileSync(`${output}.lowbit-state`, damage(readFileSync(`${output}.lowbit-state`)));
      const { warnings } = await finetuneTiny(source, { output });
      expect([warnings, contents(output)]).toEqual([
        [expect.stringContaining('damaged')],
        contents(whole.output),
      ]);
      expect(readdirSync(dirname(output))).toEqual(['out', 'out.lowbit-state.damaged']);
    }
    const stateFile = join(source, 'tokenizer.json');
    await expectFailure(finetuneTiny(source, { stateFile }), 'INVALID_CHECKPOINT', 'Remove it');
    expect(existsSync(stateFile)).toBe(true);
  });

  it.each(['statqat', FLOAT_RECIPE])(
    'stops when the loss is not finite under %j, with its last saved state',
    async (recipe) => {
      const output = newOutput();
      const job = finetuneTiny(tinyModel('llama'), { output, recipe, learningRate: 1e12, saveEvery: 1 });
      await expectFailure(job, 'NOT_FINITE', 'learning rate');
      expect([existsSync(output), existsSync(`${output}.lowbit-state`)]).toEqual([false, true]);
    },
  );

  it.each([
    [{ recipe: 'gptq' }, 'INVALID_RECIPE', 'statqat'],
    [{ recipe: { extends: 'statqat', kvCache: { format: 'int4' } } }, 'INVALID_RECIPE', 'packed cache'],
    [{ recipe: { extends: 'zipper', transforms: { hadamard: true } } }, 'INVALID_RECIPE', 'two parts'],
    [{ recipe: { extends: 'statqat', weights: { groupSize: 32 } } }, 'INVALID_RECIPE', '"tensor"'],
    [{ recipe: { extends: 'statqat', scales: { rule: 'optimal' } } }, 'INVALID_RECIPE', 'iterative'],
    [
      { recipe: { extends: 'statqat', head: { rounding: { method: 'error-feedback' } } } },
      'INVALID_RECIPE',
      'lm_head',
    ],
    [{ text: { text: 'Too short.' } }, 'INVALID_TEXT', '10 tokens'],
    [{ seqLen: 257 }, 'INVALID_ARGUMENT', '256'],
    [{ stateFile: join(SAMPLE_TEXT, 'state') }, 'IO_FAILED', 'state'],
    [{ output: 'out', stateFile: 'out/state' }, 'INVALID_ARGUMENT', 'outside'],
    [{ steps: 0 }, 'INVALID_ARGUMENT', 'steps'],
    [{ loss: 'hinge' }, 'INVALID_ARGUMENT', 'distillation'],
    [{ learningrate: 1 }, 'INVALID_ARGUMENT', 'learningRate'],
  ])('refuses %j', async (options, code, cause) => {
    await expectFailure(finetuneTiny(tinyModel('llama'), options), code, cause);
  });

  it('refuses next tokens for an encoder, and warns of too little text', async () => {
    const encoder = writeTinyEncoder(tempFolder(), Object.values(TINY_ENCODERS)[0]);
    await expectFailure(finetuneTiny(encoder, { loss: 'next-token' }), 'UNSUPPORTED_MODEL', 'encoder');
    await expectFailure(finetuneTiny(encoder, { seqLen: 2 }), 'INVALID_ARGUMENT', 'seqLen');
    expect((await finetuneTiny(tinyModel('gpt2'), ONE_WINDOW)).warnings).toEqual([
      expect.stringContaining('6 times'),
    ]);
  });
});

it('takes every window of the text once before any again, in a new order each time', () => {
  const batches = new Batches(
    Int32Array.from({ length: 43 }, (_, at) => at),
    { seqLen: 2, batchSize: 3, seed: 1 },
  );
  const epochs = [0, 7].map((first) =>
    Array.from({ length: 7 }, (_, at) => [...batches.at(first + at).targets]).flat(),
  );
  for (const epoch of epochs)
    expect(epoch.toSorted((a, b) => a - b)).toEqual(Array.from({ length: 42 }, (_, at) => at + 1));
  expect(epochs[0]).not.toEqual(epochs[1]);
});
