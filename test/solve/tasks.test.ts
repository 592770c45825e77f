// Whole jobs whose tasks go through bytes to another engine, without Redis. test/workers has the servers and their faults.
import fc from 'fast-check';
import { afterAll, describe, expect, it } from 'vitest';
import { LowbitError } from '../../ts/common/errors.js';
import { Random } from '../../ts/common/random.js';
import { Engine } from '../../ts/native/engine.js';
import { quantizeWith } from '../../ts/pipeline/quantize.js';
import { PRESETS } from '../../ts/recipes/presets.js';
import { blocksOf } from '../../ts/workers/column-blocks.js';
import { KeptStatistics } from '../../ts/workers/kept-statistics.js';
import { WorkersHelp } from '../../ts/workers/pass-help.js';
import { Timings } from '../../ts/workers/pass-times.js';
import { runPass } from '../../ts/workers/passes.js';
import { joinRows, splitRows } from '../../ts/workers/row-ranges.js';
import { runSolve, solveTasks } from '../../ts/workers/solves.js';
import { runTile } from '../../ts/workers/tiles.js';
import { contents, newOutput, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { MemoryObjects } from '../support/objects.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';

const other = new Engine({ threads: 1, device: 'cpu' });
afterAll(() => other.close());

async function runTask(kind: string, objects: MemoryObjects, request: string) {
  const kept = new KeptStatistics();
  try {
    return await (kind === 'solve'
      ? runSolve(other, objects, request, kept)
      : (kind === 'pass' ? runPass : runTile)(other, objects, request));
  } finally {
    kept.clear();
  }
}

/** It shares all that can be shared. */
class EagerPool {
  readonly objects: any = new MemoryObjects();
  readonly sent: { kind: string; request: string }[] = [];
  splitLayers = 0;

  run = async (tasks) => {
    const results: any[] = [];
    for (const task of tasks) {
      const request = await task.put(this.objects);
      this.sent.push({ kind: task.kind, request });
      results.push(await task.take(this.objects, await runTask(task.kind, this.objects, request)));
    }
    return results;
  };

  async solveAll(scope, requests) {
    const results: any[] = [];
    for (const request of requests) {
      const ranges = splitRows(request, 3);
      this.splitLayers += Number(ranges.length > 1);
      results.push(joinRows(scope, request.weights.outputs, await this.run(solveTasks(scope, ranges))));
    }
    return results;
  }

  sharePass(_engine, pass, work) {
    return work(new WorkersHelp(this, pass, 3));
  }

  count(kind: string) {
    return this.sent.filter((task) => task.kind === kind).length;
  }
}

async function expectSameBytes(model: string, options = {}) {
  const job = { model, calibration: SAMPLE_TEXT, samples: 9, seqLen: 120, threads: 1, ...options };
  const pool = new EagerPool();
  const [local, shared] = await Promise.all(
    [undefined, pool].map((own) => quantizeWith({ ...job, output: newOutput() }, { pool: own })),
  );
  expect([contents(shared.output), shared.warnings.toSorted()]).toEqual([
    contents(local.output),
    local.warnings.toSorted(),
  ]);
  expect(pool.count('solve')).toBeGreaterThan(0);
  return pool;
}

const small = tinyModel('llama', { hidden_size: 32, intermediate_size: 44, num_hidden_layers: 2 });

describe('a job whose tasks are done elsewhere has the same bytes', () => {
  it.each([...PRESETS.keys()].filter((name) => !['gbs', 'best'].includes(name)))(
    'under %s',
    async (recipe) => {
      await expectSameBytes(small, { recipe, samples: 5 });
    },
  );

  it.each([
    { calibration: { mode: 'parallel' } },
    { extends: 'gbs', clipSearch: { method: 'none' } },
    { extends: 'fp4', attention: { format: 'minifloat' } },
    { rounding: { method: 'nearest' } },
  ])('under %j', async (recipe) => {
    await expectSameBytes(small, { recipe, samples: 5 });
  });

  it.each(['gpt2', 'qwen3', 'gemma3', 'qwen3.5', 'gpt-oss'])('for %s, with its passes', async (name) => {
    const pool = await expectSameBytes(
      name === 'gpt2' || name === 'qwen3' ? tinyModel(name) : writeLayout(tempFolder(), name),
    );
    expect([pool.count('pass') > 0, pool.count('tile') > 0]).toEqual([true, true]);
  });

  it.each(['default', 'gptq', 'dgq', 'q4_k'])(
    'under %s, with layers in row ranges and products in tiles',
    async (recipe) => {
      const wide = tinyModel('llama', { hidden_size: 512, intermediate_size: 1280, num_hidden_layers: 1 });
      const pool = await expectSameBytes(wide, { recipe, samples: recipe === 'default' ? 22 : 5 });
      expect(pool.count('tile')).toBeGreaterThan(12);
      if (recipe === 'default') expect(pool.splitLayers).toBe(3);
    },
  );
});

it('a worker refuses a changed message with a reason, or does what it says', async () => {
  const { objects, sent } = await expectSameBytes(small, { samples: 5 });
  const random = new Random(1);
  const VALUES = [
    null,
    -1,
    0,
    1,
    33,
    0.5,
    2 ** 31,
    1e300,
    '',
    '../../etc/passwd',
    'f'.repeat(64),
    [],
    {},
    true,
    undefined,
  ];
  const places = (value: any): [any, string][] =>
    typeof value === 'object' && value
      ? Object.keys(value).flatMap((key) => [[value, key] as [any, string], ...places(value[key])])
      : [];
  /** Follows a hash to its JSON half of the time. */
  const changed = async (hash: string): Promise<string> => {
    const message = JSON.parse(String(await objects.get(hash)));
    const inner = ['stage', 'statistics'].find((key) => message[key]);
    const all = places(message);
    const [owner, key] = all[random.below(all.length)];
    if (inner && random.below(2)) message[inner] = await changed(message[inner]);
    else owner[key] = VALUES[random.below(VALUES.length)];
    return objects.put(Buffer.from(JSON.stringify(message)));
  };
  let refused = 0;
  for (let tries = 0; tries < 600; tries++) {
    const { kind, request } = sent[random.below(sent.length)];
    await runTask(kind, objects, await changed(request)).catch((error) => {
      expect(error, error.stack).toBeInstanceOf(LowbitError);
      refused++;
    });
  }
  expect(refused).toBeGreaterThan(400);
});

it('blocks of columns cover their width, and none of several is too narrow for a coarse product', () => {
  const property = fc.property(
    fc.integer({ min: 1, max: 40_000 }),
    fc.integer({ min: 1, max: 64 }),
    (width, most) => {
      const spans = blocksOf(width, most);
      expect([0, ...spans.map(({ first, count }) => first + count)]).toEqual([
        ...spans.map(({ first }) => first),
        width,
      ]);
      expect(spans.length).toBeLessThanOrEqual(most);
      expect(Math.min(...spans.map(({ count }) => count))).toBeGreaterThanOrEqual(Math.min(width, 192));
    },
  );
  fc.assert(property, { seed: 1 });
});

it.each([
  [{}, true],
  [{ shared: 5 }, false],
  [{ shared: 5, here: 9 }, true],
  [{ shared: 9, here: 5 }, false],
  [{ failures: 3 }, false],
])('after %j, a pass goes to the workers: %s', (timings, expected) => {
  expect(Object.assign(new Timings(), timings).prefersWorkers).toBe(expected);
});
