// A real Llama-family model.
import { it } from 'vitest';
import { evaluate } from '../../ts/index.js';
import fixture from '../fixtures/smollm2.json';
import { expectHarnessResults } from '../support/harness.js';
import { QUESTIONS } from '../support/questions.js';
import { expectTransformersResults } from '../support/real-models.js';

const model = 'HuggingFaceTB/SmolLM2-135M-Instruct';

it("SmolLM2-135M-Instruct gives transformers' logits, tokens and text", () =>
  expectTransformersResults(model, fixture));

it('it answers questions as in lm-evaluation-harness', async () =>
  expectHarnessResults(model, await evaluate({ model, choices: QUESTIONS })));
