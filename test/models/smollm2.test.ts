// A real Llama-family model.
import { it } from 'vitest';
import fixture from '../fixtures/smollm2.json';
import { expectTransformersResults } from '../support/real-models.js';

it("SmolLM2-135M-Instruct gives transformers' logits, tokens and text", () =>
  expectTransformersResults('HuggingFaceTB/SmolLM2-135M-Instruct', fixture));
