// Runs the manual's examples as they are written. Tiny models lie in folders that have the hub's names.
import { spawnSync } from 'node:child_process';
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { resolveRecipe } from '../../ts/recipes/resolve.js';
import { SAMPLE_TEXT, withChatTemplate } from '../support/models.js';
import { QUESTIONS } from '../support/questions.js';
import { tempFolder } from '../support/temp.js';
import { writeTinyEncoder } from '../support/tiny-encoders.js';
import { TINY_MODELS, writeTinyModel } from '../support/tiny-models.js';
import { imageFolder } from '../support/pictures.js';
import { writePictureModel } from '../support/tiny-pictures.js';

const ROOT = join(import.meta.dirname, '../..');
const PAGES = ['README.md', ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`)].filter((name) =>
  name.endsWith('.md'),
);
const { scripts } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const CHAT = '{% for message in messages %}{{ message.role }}: {{ message.content }}\n{% endfor %}';

function textOf(page: string) {
  return readFileSync(join(ROOT, page), 'utf8');
}

function snippetsOf(page: string) {
  return [...textOf(page).matchAll(/^```(\w+)\n(.*?)^```$/gms)].map(([, language, code]) => ({
    language,
    code,
  }));
}

async function newProject(page: string) {
  // In bytes, a description of tools is longer than the usual tiny context.
  const chatContext = page.includes('structured') ? { max_position_embeddings: 1024 } : {};
  const folder = tempFolder();
  const small = ({ config }, changes = {}) => ({
    config: { ...config, n_layer: 1, num_hidden_layers: 1, n_positions: 96, ...changes },
  });
  for (const name of ['openai-community/gpt2', 'distilbert/distilgpt2'])
    writeTinyModel(join(folder, name), small(TINY_MODELS.gpt2));
  withChatTemplate(
    writeTinyModel(
      join(folder, 'HuggingFaceTB/SmolLM2-135M-Instruct'),
      small(TINY_MODELS.llama, chatContext),
    ),
    CHAT,
  );
  writeTinyEncoder(join(folder, 'sentence-transformers/all-MiniLM-L6-v2'), {});
  for (const name of ['corpus.txt', 'test.txt']) copyFileSync(SAMPLE_TEXT, join(folder, name));
  writeFileSync(join(folder, 'task.jsonl'), JSON.stringify(QUESTIONS[0]));
  if (page.includes('vision')) {
    writePictureModel(join(folder, 'microsoft/resnet-50'), 'resnet');
    symlinkSync(await imageFolder(['cat/1.png', 'owl/1.png']), join(folder, 'photos'));
  }
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(ROOT, join(folder, 'node_modules/lowbit'));
  symlinkSync(join(ROOT, 'node_modules/fastify'), join(folder, 'node_modules/fastify'));
  return folder;
}

function run(folder: string, code: string, command: string, ...args: string[]) {
  const env = {
    ...process.env,
    HF_HUB_OFFLINE: '1',
    NODE: process.execPath,
    MAIN: join(ROOT, 'dist/cli/main.js'),
  };
  const { status, stderr } = spawnSync(command, args, { cwd: folder, env, encoding: 'utf8' });
  expect(status, `${code}\n${stderr}`).toBe(0);
}

const RUNNERS = {
  js(folder: string, code: string) {
    writeFileSync(join(folder, 'example.mjs'), code);
    run(folder, code, process.execPath, 'example.mjs');
  },
  // The other commands build, test and serve, and have tests of their own.
  sh(folder: string, code: string) {
    for (const line of code.split('\n').filter((own) => /^npx lowbit (?!serve)/.test(own)))
      run(folder, line, 'sh', '-c', line.replace('npx lowbit', '"$NODE" "$MAIN"'));
  },
};

describe.each(PAGES)('%s', (page) => {
  const examples = snippetsOf(page).filter(
    ({ language, code }) => language === 'js' || code.includes('npx lowbit'),
  );
  if (examples.length > 0)
    it('has examples that run, one after another', { timeout: 180_000 }, async () => {
      const folder = await newProject(page);
      for (const { language, code } of examples) RUNNERS[language](folder, code);
    });

  it('names only scripts, source files, pages and headings that exist', () => {
    for (const [, script] of textOf(page).matchAll(/npm run ([\w:-]+)/g))
      expect(scripts).toHaveProperty([script]);
    for (const [, path] of textOf(page).matchAll(/`((?:ts|lib|cpu|cuda|test|bench|scripts)\/[\w./-]+)`/g))
      expect(existsSync(join(ROOT, path)), path).toBe(true);
    for (const [link, path, anchor] of textOf(page).matchAll(/\]\((?!https:)([^)#]*)(?:#([^)]*))?\)/g)) {
      const target = path ? join(dirname(page), path) : page;
      expect(existsSync(join(ROOT, target)), link).toBe(true);
      const anchors = [...textOf(target).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      );
      if (anchor) expect(anchors, link).toContain(anchor);
    }
  });
});

it('the recipes in the manual are valid', async () => {
  const recipes = ['docs/recipes.md', 'docs/papers.md']
    .flatMap(snippetsOf)
    .filter(({ language }) => language === 'json');
  expect(recipes.length).toBeGreaterThan(1);
  for (const { code } of recipes) await resolveRecipe(JSON.parse(code));
});
