import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { loadModel, quantize } from '../../ts/index.js';
import { tempFolder } from './temp.js';
import { TINY_MODELS, writeTinyModel } from './tiny-models.js';

export const SAMPLE_TEXT = join(import.meta.dirname, '../../examples/sample.txt');

const FLOAT = { weights: { format: 'float' } };

export const FLOAT_RECIPE = {
  ...FLOAT,
  head: FLOAT,
  embedding: FLOAT,
  positions: FLOAT,
  kvCache: { format: 'float32' },
};

export function tinyModel(name: string, config = {}, options = {}) {
  const model = TINY_MODELS[name];
  return writeTinyModel(tempFolder(), { ...model, config: { ...model.config, ...config } }, options);
}

export function newOutput() {
  return join(tempFolder(), 'out');
}

/** The files of a folder, by name. */
export function contents(folder: string) {
  return Object.fromEntries(
    readdirSync(folder).map((name) => [name, readFileSync(join(folder, name), 'base64')]),
  );
}

export function quantizeTiny(model: string, options = {}) {
  return quantize({
    model,
    output: newOutput(),
    calibration: SAMPLE_TEXT,
    samples: 8,
    seqLen: 128,
    // A tiny model gains nothing from threads, which would spin on the cores of other tests.
    threads: 1,
    ...options,
  });
}

/** Disposed of when the test ends. */
export async function load(folder: string, options = {}) {
  const model = await loadModel(folder, options);
  onTestFinished(() => model.dispose());
  return model;
}

export async function piecesOf(stream: AsyncIterable<any>) {
  const pieces = [];
  for await (const piece of stream) pieces.push(piece);
  return pieces;
}

export async function collect(stream: AsyncIterable<any>) {
  const pieces = await piecesOf(stream);
  return {
    tokens: pieces.map((piece) => piece.token),
    text: pieces.map((piece) => piece.text).join(''),
    finishReason: pieces.at(-1)?.finishReason,
  };
}

export function withChatTemplate(folder: string, template: string) {
  writeFileSync(join(folder, 'chat_template.jinja'), template);
  return folder;
}
