// The first 150,000 tokens of OpenAI's o200k_base, and the grammar engines that are measured on them.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { characterOf } from '../dist/io/tokenizer/byte-level.js';
import { made } from './setup.js';

const PACKAGES = [
  '@mlc-ai/web-xgrammar@0.1.27',
  'transformers-llguidance@0.2.1',
  'js-tiktoken@1.0.21',
  'ajv-draft-04@1.0.0',
  'ajv@8.21.0',
  'ajv-formats@3.0.1',
];

/** The last token is the end token. */
export const LARGE_VOCABULARY = 150_001;

/** A folder with the packages, and the vocabulary as `tokenizer.json`. */
export function grammarPeers(): Promise<string> {
  return made('grammar-peers', (folder) => {
    execFileSync('npm', ['install', '--prefix', folder, '--ignore-scripts', ...PACKAGES], {
      stdio: ['ignore', 2, 2],
    });
    const { bpe_ranks: ranks } = createRequire(`${folder}/`)('js-tiktoken/ranks/o200k_base') as {
      bpe_ranks: string;
    };
    const tokens = ranks
      .split('\n')
      .flatMap((line) => line.split(' ').slice(2))
      .slice(0, LARGE_VOCABULARY - 1);
    const vocab = Object.fromEntries(
      tokens.map((token, id) => [Array.from(Buffer.from(token, 'base64'), characterOf).join(''), id]),
    );
    const flags = { single_word: false, lstrip: false, rstrip: false, normalized: false, special: true };
    const byteLevel = { type: 'ByteLevel', add_prefix_space: false };
    const tokenizer = {
      added_tokens: [{ id: tokens.length, content: '<|endoftext|>', ...flags }],
      pre_tokenizer: byteLevel,
      decoder: byteLevel,
      model: { type: 'BPE', vocab, merges: [] },
    };
    writeFileSync(join(folder, 'tokenizer.json'), JSON.stringify(tokenizer));
  });
}
