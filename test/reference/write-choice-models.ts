// Writes the models of choices.py into FOLDER/<case>, and prints their windows and the questions as JSON.
// Usage: npx tsx test/reference/write-choice-models.ts FOLDER
import { join } from 'node:path';
import { CHOICE_MODELS, QUESTIONS, writeChoiceModel } from '../support/questions.js';

const windows = Object.entries(CHOICE_MODELS).map(([name, { context }]) => {
  writeChoiceModel(join(process.argv[2], name), name);
  return [name, context ?? null];
});
console.log(JSON.stringify({ windows, questions: QUESTIONS }));
