// Runs workload.js, and holds its results against the references and against this machine's own build.
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { ExpectStatic } from 'vitest';
import families from '../fixtures/families.json';
import fixtures from '../fixtures/tiny-logits.json';
import { newOutput, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { largestGap, plainProduct, rangeOf, relativeError } from '../support/numbers.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

const MODELS = ['llama', 'gpt2', 'gpt2-gelu', 'gpt2-relu', 'llama-f16', 'mistral'];
const FAMILIES = ['qwen3.5-moe', 'gpt-oss'];
const folders = [
  ...MODELS.map((name) => tinyModel(name)),
  ...FAMILIES.map((name) => writeLayout(tempFolder(), name)),
];

export async function runWorkload(command: string[], env = {}) {
  const WORKLOAD = JSON.stringify({
    prompt: TINY_PROMPT,
    text: readFileSync(SAMPLE_TEXT, 'utf8').slice(0, 250),
  });
  const args = [...command.slice(1), join(import.meta.dirname, 'workload.js'), newOutput(), ...folders];
  const options = { env: { ...process.env, LOWBIT_ISA: '', WORKLOAD, ...env }, maxBuffer: 2 ** 28 };
  return JSON.parse((await promisify(execFile)(command[0], args, options)).stdout);
}

export function checkResults(results, native, expect: ExpectStatic) {
  results.products.forEach(({ name, sameCodes, x, weights, outputs }, index) => {
    const integers = name.endsWith('integer');
    const expected = plainProduct(x, weights);
    for (const output of outputs)
      expect(relativeError(output, expected.subarray(0, output.length)), name).toBeLessThan(
        integers ? 0.012 : 1e-5,
      );
    expect(relativeError(weights.data, native.products[index].weights.data), name).toBeLessThan(
      sameCodes ? 1e-3 : 0.3,
    );
    if (integers && sameCodes)
      expect(largestGap(outputs.flat(), native.products[index].outputs.flat()), name).toBe(0);
  });
  for (const { weights, output } of results.extremes) {
    expect(
      relativeError(
        output,
        [1, -1].flatMap((sign) => weights.map((weight) => sign * weight * 131_072)),
      ),
    ).toBeLessThan(1e-6);
  }
  expect(largestGap(results.rotations.flat(), native.rotations.flat())).toBe(0);

  expect(results.sampled).toBe(native.sampled);
  expect(results.minifloats).toEqual(native.minifloats);

  MODELS.forEach((name, index) => {
    const rows = fixtures[name].positions.flatMap((position) =>
      results.logits[index].slice(position * 263, (position + 1) * 263),
    );
    expect(largestGap(rows, fixtures[name].logits.flat()) / rangeOf(rows), name).toBeLessThan(1e-4);
  });
  FAMILIES.forEach((name, index) => {
    const last = results.logits[MODELS.length + index].slice(-263);
    expect(relativeError(last, families.decoders[name].logits[2]), name).toBeLessThan(1e-4);
  });
  expect(relativeError(results.losses, native.losses)).toBeLessThan(0.01);
  // Float sums round differently, which changes some codes but not the quality.
  results.divergences.forEach((divergence, index) =>
    expect(Math.abs(Math.log(divergence / native.divergences[index]))).toBeLessThan(0.3),
  );
}
