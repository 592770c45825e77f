// Writes every tiny model into FOLDER/<case>, and prints the cases and their inputs as JSON.
// Usage: npx tsx test/reference/write-tiny-models.ts FOLDER
import { join } from 'node:path';
import { TINY_ENCODERS, TINY_TEXTS, writeTinyEncoder } from '../support/tiny-encoders.js';
import { TINY_MODELS, TINY_PROMPT, writeTinyModel } from '../support/tiny-models.js';

const folder = process.argv[2];
for (const [name, model] of Object.entries(TINY_MODELS)) writeTinyModel(join(folder, name), model);
for (const [name, encoder] of Object.entries(TINY_ENCODERS)) writeTinyEncoder(join(folder, name), encoder);
const [cases, encoders] = [TINY_MODELS, TINY_ENCODERS].map(Object.keys);
console.log(JSON.stringify({ cases, prompt: TINY_PROMPT, encoders, texts: TINY_TEXTS }));
