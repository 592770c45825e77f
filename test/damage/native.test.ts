// Records the calls that real work makes to the addon, and makes each again with one argument changed.
// A call must work or throw our error. Under the sanitizers, it must also stay inside its memory.
import { appendFileSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { published } from '../../bench/ablations.js';
import * as lowbit from '../../ts/index.js';
import { addon } from '../../ts/native/addon.js';
import { Engine } from '../../ts/native/engine.js';
import { Random } from '../../ts/common/random.js';
import { Scope } from '../../ts/native/memory.js';
import { ggmlBlocks, groupedModel } from '../support/foreign.js';
import { collect, newOutput, quantizeTiny, tinyModel } from '../support/models.js';
import { gaussian } from '../support/numbers.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import { imageFolder, pictureModel } from '../support/pictures.js';
import { finetuneTiny } from '../support/training.js';
import { cases, mutated, pick, placesOf } from './mutations.js';

const JOB_SOURCES = join(import.meta.dirname, '../../lib/addon/jobs');
const JOBS = readdirSync(JOB_SOURCES)
  .filter((name) => name.endsWith('.cc'))
  .flatMap((name) =>
    [...readFileSync(join(JOB_SOURCES, name), 'utf8').matchAll(/\{"(\w+)", \w+(?:<\w+>)?\}/g)].map(
      ([, job]) => job,
    ),
  );
const real = { ...addon() };
const ENTRIES = Object.keys(real);

/** By the name of the entry or job, and then by the shape of the arguments. */
const recorded = new Map<string, Map<string, any[]>>();
const kept = new Set<unknown>();
const planDescriptions = new Map<unknown, object>();
const byKey = new Map<string, unknown[]>();
const engines = addon()
  .instructionSets()
  .map((isa) => new Engine({ threads: 2, device: 'cpu' }, isa));

function record(name: string, given: any[]) {
  const places = placesOf([given, planDescriptions.get(given[0]?.plan)]);
  const form = places.map(([path, value]) =>
    typeof value === 'number' ? path.at(-1) : `${path.at(-1)} ${typeof value === 'object' || value}`,
  );
  const forms = recorded.get(name) ?? recorded.set(name, new Map()).get(name)!;
  const key = [...new Set(form)].toSorted().join();
  if (forms.has(key)) return;
  forms.set(key, given);
  for (const [path, value] of places) {
    kept.add(value);
    (byKey.get(path.at(-1)!) ?? byKey.set(path.at(-1)!, []).get(path.at(-1)!)!).push(value);
  }
}

async function work() {
  const small = { hidden_size: 40, intermediate_size: 76, num_hidden_layers: 1 };
  const [llama, gpt2] = [tinyModel('qwen3', small), tinyModel('gpt2', { n_embd: 24, n_layer: 1 })];
  const recipes = [
    'default',
    'dgq',
    'dpq',
    'optimal-scale',
    'gptvq',
    'zipper',
    'q4_0',
    published('fp4', { scales: { metric: 'fisher' }, attention: { format: 'minifloat' } }),
    { extends: 'statqat', weights: { levels: 'lloyd' } },
    { extends: 'pvq', weights: { gainBits: 4 }, activations: { format: 'pyramid' } },
    {
      extends: 'gbs',
      rotation: { stream: true },
      transforms: { hadamardOrder: 'largest' },
      clipSearch: { tolerance: 0.5, metric: 'divergence' },
    },
  ];
  for (const [index, recipe] of recipes.entries()) {
    const { output } = await quantizeTiny(index % 2 ? gpt2 : llama, { recipe, samples: 1, seqLen: 35 });
    const model = await lowbit.loadModel(output, { threads: 1 });
    await collect(
      model.generate([1, 2, 3], { maxTokens: 2, temperature: 1, topK: 5, repetitionPenalty: 1.1 }),
    );
    await model.dispose();
  }
  await finetuneTiny(llama, { steps: 1, seqLen: 9, loss: 'distillation', threads: 1 });
  await finetuneTiny(gpt2, {
    steps: 1,
    seqLen: 9,
    threads: 1,
    recipe: {
      extends: 'statqat',
      weights: { format: 'minifloat' },
      positions: { weights: { format: 'float' } },
    },
  });
  for (const name of ['qwen3.5-moe', 'gpt-oss', 'gemma4']) {
    const source = writeLayout(tempFolder(), name);
    await finetuneTiny(source, { steps: 1, seqLen: 9, loss: 'distillation', threads: 1 });
  }
  const [resnet, images] = [pictureModel('resnet-basic'), await imageFolder(2)];
  const trained = { model: resnet, output: newOutput(), images, steps: 1, batchSize: 2, threads: 1 };
  const classifier = await lowbit.loadModel((await lowbit.finetune(trained)).output, { threads: 1 });
  await classifier.classify([join(images, '0_0.png')]).finally(() => classifier.dispose());
  const imageCache = tempFolder();
  const others = [
    groupedModel({ method: 'gptq', bits: 3, groupSize: 32, shuffled: true }).folder,
    groupedModel({ method: 'awq', bits: 4, groupSize: 32 }).folder,
    tinyModel('llama-f16', { num_hidden_layers: 1 }),
  ];
  for (const source of [...others, others[0]]) {
    const model = await lowbit.loadModel(source, { threads: 1, imageCache });
    await model.logits([1, 2, 3]).finally(() => model.dispose());
  }
  for (const ggmlType of ['Q2_K', 'Q5_1']) {
    const layout = { format: 'blocks', ggmlType, rows: 3, columns: 256 } as const;
    const weights = { ...layout, handle: addon().allocate({ size: addon().weightBytes(layout) }), offset: 0 };
    await engines[0].run('loadGgmlBlocks', {
      weights,
      blocks: new Scope().copyOf(ggmlBlocks(ggmlType, 3 * 256)),
    });
  }
  const traced = new Engine({ threads: 2, device: 'cpu' }, 'scalar', {
    traced: true,
    nodes: [{ id: 0, cpus: Int32Array.of(0) }],
  });
  await traced.run('finish', {});
  await traced.run('takeTrace', {}).finally(() => traced.close());
  for (const recipe of ['default', 'zipper', 'q4_k'])
    (await lowbit.quantizeTensor(gaussian(3, 256), recipe)).dequantize();
  await lowbit.decodeMinifloat(await lowbit.encodeMinifloat([1, 2, 3], 'e4m3'), 'e4m3');
  lowbit.optimalScale([1, 2, 3], [-1, 0, 2]);
  lowbit.pvqDecode(lowbit.pvqEncode([1, -2, 0]), 3, 3);
  const bytes = { handle: addon().allocate({ size: 2 ** 16 }), offset: 0, size: 2 ** 16 } as any;
  await engines[0].run('copyPage', { from: bytes, to: bytes });
  await engines[0].run('discard', { bytes });
  await engines[0].run('readMemory', { bytes, streams: 2, prefetchBytes: 64 });
  await engines[0].run('spin', { integers: true, tasks: 1 });
}

beforeAll(async () => {
  const watched = ENTRIES.map((name) => [
    name,
    (...given) => {
      record(name, name === 'submit' ? given.slice(0, 2) : given);
      if (name === 'submit') record(given[1], [given[2]]);
      if (name === 'release' && kept.has(given[0])) return undefined;
      const result = real[name](...given);
      if (name === 'createPlan') planDescriptions.set(result.handle, given[0]);
      return result;
    },
  ]);
  Object.assign(addon(), Object.fromEntries(watched));
  await work().finally(() => Object.assign(addon(), real));
  const released = real.allocate({ size: 64 });
  real.release(released);
  byKey.get('handle')!.push(released);
});

afterAll(() => Promise.all(engines.map((engine) => engine.close())));

/** Returns how many of the changed calls were refused. */
async function fuzz(
  name: string,
  count: number,
  calls: any[][],
  call: (given: any[], random: Random) => unknown,
) {
  const random = new Random(count, name.length);
  let refused = 0;
  for (let trial = 0; trial < cases(count); trial++) {
    const { value, change } = mutated(random, pick(random, calls), (key) => byKey.get(key) ?? []);
    // The last line tells what a crash was doing.
    if (process.env.FUZZ_LOG) appendFileSync(process.env.FUZZ_LOG, `${name}: ${change}\n`);
    try {
      await call(value, random);
    } catch (error) {
      expect(error, change).toBeInstanceOf(lowbit.LowbitError);
      refused++;
    }
  }
  return refused;
}

function callsOf(name: string) {
  expect([...recorded.keys()], 'the work above must make this call').toContain(name);
  return [...recorded.get(name)!.values()];
}

it('finds every job in the sources', () => {
  expect(JOBS.toSorted()).toEqual([...recorded.keys()].filter((name) => !ENTRIES.includes(name)).toSorted());
});

// These two have no arguments.
it.each(JOBS.filter((name) => !['takeTrace', 'finish'].includes(name)))(
  'the job %s survives wrong arguments',
  async (name: any) => {
    const run = ([given], random) => pick(random, engines).run(name, given);
    expect(await fuzz(name, name === 'runPlan' ? 1500 : 150, callsOf(name), run)).toBeGreaterThan(0);
  },
);

it.each(ENTRIES.filter((name) => !/^(instructionSets|describeDevice|createHighPlanes)$/.test(name)))(
  'the entry %s survives wrong arguments',
  async (name) => {
    const call = (given) => {
      // The recorded handles are still needed, and so is the order of an engine's replies.
      if (name === 'release' && kept.has(given[0])) return;
      const result = real[name](
        ...(name === 'createEngine' ? [given[0], given[1] instanceof Function ? () => {} : given[1]] : given),
      );
      if (['allocate', 'mapFile', 'createEngine'].includes(name)) real.release(result);
    };
    expect(await fuzz(name, 150, callsOf(name), call)).toBeGreaterThan(0);
  },
);

it('runs whatever changed plan is accepted', async () => {
  const calls = callsOf('runPlan').map(([step]) => [planDescriptions.get(step.plan), step]);
  const steps = new Map(calls as any);
  let ran = 0;
  for (const [description, step] of steps) {
    await fuzz('createPlan', 60, [[description]], async ([changed], random) => {
      const { handle } = real.createPlan(changed);
      await pick(random, engines)
        .run('runPlan', { ...(step as any), plan: handle })
        .finally(() => real.release(handle));
      ran++;
    });
  }
  expect(ran).toBeGreaterThan(cases(100));
});
