// Records what a release promises, for test/release. A record is never rewritten.
// Usage: npx tsx test/reference/release.ts BUILT_CHECKOUT
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { format } from 'prettier';
import { CommandLine, type Invocation } from '../release/commands.js';
import { publicDeclarations } from '../release/declarations.js';
import { variablesRead } from '../release/environment.js';
import { recipeWith, refusalOf } from '../release/recipes.js';
import { readJson, RECORDS, savedModelChecksums } from '../release/records.js';

const COMMON = '--json --threads 1 --device cpu';
const CALIBRATION = '--calibration $TEXT --samples 2 --seq-len 32 --seed 1';

/** Layers that between them have every field that `inspect` reports. */
const MIXED = {
  extends: 'rtn',
  overrides: [
    {
      layers: '*.0.attn.c_attn',
      weights: { format: 'bit-split', groupSize: 'row', symmetric: true },
      activations: { format: 'integer', scale: 'per-group', groupSize: 64 },
    },
    {
      layers: '*.0.attn.c_proj',
      weights: { format: 'minifloat', symmetric: true },
      activations: { format: 'minifloat', clip: 0.9 },
    },
    {
      layers: '*.0.mlp.c_fc',
      weights: { format: 'codebook', bits: 2 },
      transforms: { hadamard: true, hadamardOrder: 'largest' },
    },
    { layers: '*.0.mlp.c_proj', weights: { format: 'pyramid' }, activations: { format: 'pyramid' } },
    { layers: '*.1.mlp.c_fc', weights: { format: 'levels' }, afterwards: { correction: 'layer' } },
  ],
};

/** Of these, only the syntax is recorded. They need a server, a terminal, a GPU or other kinds of model, and have tests of their own. */
const NOT_RUN = {
  commands: ['chat', 'serve', 'worker', 'rerank'],
  flags:
    '--queue --store --column --choices --labels --images --limit --schema --prompt-name --cpu-experts --cpu-layers'.split(
      ' ',
    ),
};

/** Between them these use every other flag of every command, which is checked below. */
const SUCCESSES = [
  `quantize $DECODER -o $PACKED --recipe $RECIPE ${CALIBRATION}`,
  `quantize $DECODER --output $OUT --size 9bpw ${CALIBRATION}`,
  `quantize $ENCODER -o $OUT --recipe rtn --bits 8`,
  `compare $DECODER --recipes rtn --bits 8 --text $TEXT --output $OUT --context 32 --windows 1 ${CALIBRATION}`,
  'finetune $DECODER --output $OUT --text $TEXT --recipe statqat --bits 4 --loss distillation --steps 2 --seq-len 16 ' +
    '--batch-size 1 --accumulation 1 --learning-rate 1e-3 --warmup-steps 1 --weight-decay 0 --max-gradient-norm 1 ' +
    '--save-every 1 --state-file $STATE --max-memory-bytes 1e9 --seed 1',
  'export $DECODER --output $OUT --format gguf',
  'eval $PACKED --text $TEXT --reference $DECODER --context 32 --windows 1 --kv-cache int8',
  'eval $ENCODER --text $TEXT --reference $ENCODER --windows 2',
  'generate $PACKED --prompt Hi --chat --max-tokens 3 --temperature 1 --top-k 9 --top-p 0.9 --min-p 0.01 --seed 1 ' +
    '--repetition-penalty 1.1 --presence-penalty 0.1 --frequency-penalty 0.1 --stop never --ignore-eos --kv-cache int8',
  'generate $PACKED --prompt Hi --max-tokens 3 --regex [a-z]+ --draft $DECODER',
  'generate $PACKED --prompt Hi --max-tokens 3 --no-draft',
  'embed $ENCODER --text $TEXT --prompt query:',
  `compare $DECODER --recipes rtn --text $TEXT --output $OUT --keep $KEPT --context 32 --windows 1 ${CALIBRATION}`,
  'inspect $PACKED',
  'bench --formats w4a8 --rounds 1',
  'doctor',
].map((args) => ({ args: `${args} ${COMMON}`, ...(args.includes('$RECIPE') && { recipe: MIXED }) }));

const LONG_JOB = 'quantize $DECODER -o $OUT --samples 20000 --threads 1';
const OTHERS: Invocation[] = [
  { args: '--version' },
  { args: 'no-such-command' },
  { args: 'inspect $MISSING' },
  { args: 'doctor --device cuda' },
  { args: 'quantize $DECODER -o $PACKED --device auto' },
  { args: LONG_JOB, signal: 'SIGINT' },
  { args: LONG_JOB, signal: 'SIGTERM' },
];

/** Small counts, powers of two, and the ends of the schema's ranges. */
const NUMBERS = [
  0,
  0.001,
  0.01,
  0.125,
  0.25,
  0.5,
  1,
  2,
  3,
  3.5,
  4,
  5,
  6,
  7,
  8,
  15,
  16,
  32,
  50,
  64,
  100,
  128,
  256,
  1000,
  2 ** 17,
  2 ** 24,
];
const MINIFLOATS = [1, 2, 3, 4, 5].flatMap((exponent) =>
  [0, 1, 2, 3, 4, 5, 6].flatMap((mantissa) =>
    ['', '-ieee', '-finite'].map((end) => `e${exponent}m${mantissa}${end}`),
  ),
);

const root = resolve(process.argv[2]);
const { version, name, type, exports, bin } = readJson(root, 'package.json');
const folder = join(RECORDS, version);
if (existsSync(folder)) throw new Error(`${version} has a record already.`);
const lowbit = await import(join(root, exports['.'].default));
const scratch = mkdtempSync(join(tmpdir(), 'lowbit-'));
const { text: declarations, values, types } = publicDeclarations(join(root, exports['.'].types));

/** The names that the refusal of a misspelt one offers. */
function validNames(message: string) {
  return /(?:Valid names:|one of) (.*?)(?:\.$|, but|\. |;)/.exec(message)![1].split(', ');
}

async function recordCommands() {
  const commandLine = new CommandLine(join(root, bin.lowbit), scratch);
  const syntax = { '': await commandLine.syntax() };
  for (const command of syntax[''].commands.filter((one) => one !== 'help')) {
    syntax[command] = await commandLine.syntax(command);
    if (NOT_RUN.commands.includes(command)) continue;
    const used = [
      ...NOT_RUN.flags,
      ...SUCCESSES.flatMap(({ args }) => (args.startsWith(command) ? args.split(' ') : [])),
    ];
    for (const [flag] of syntax[command].flags.map((entry) => entry.split(' ')))
      if (flag.startsWith('--') && flag !== '--help' && !used.includes(flag))
        throw new Error(`No run of ${command} uses ${flag}.`);
  }
  const runs = [];
  for (const invocation of [...SUCCESSES, ...OTHERS]) {
    const { stderr, ...seen } = await commandLine.run(invocation);
    if (SUCCESSES.includes(invocation) && seen.status !== 0) throw new Error(stderr);
    runs.push({ ...invocation, ...seen });
  }
  return { syntax, runs };
}

function keysOf(settings: object): string[] {
  return Object.entries(settings).flatMap(([key, value]) =>
    typeof value === 'object' ? keysOf(value).map((inner) => `${key}.${inner}`) : [key],
  );
}

/** A saved recipe has every key, and the declarations have every word that a key takes. */
async function recordRecipes(presets: string[]) {
  const { recipe } = await lowbit.inspect(join(scratch, 'packed'));
  const keys = keysOf({ ...recipe, overrides: recipe.head });
  const words = [...declarations.matchAll(/['"]([\w+-]+)['"]|^ +readonly (\w+):/gm)].map(
    ([, word, key]) => word ?? key,
  );
  const candidates = [...new Set([true, false, ...NUMBERS, ...words, ...MINIFLOATS])];
  const recipes = {};
  for (const key of keys) {
    recipes[key] = {};
    for (const value of candidates) {
      for (const preset of presets) {
        const reason = await refusalOf(lowbit, recipeWith(preset, key, value), scratch);
        if (!reason) (recipes[key][preset] ??= []).push(value);
        // Only a conflict between settings depends on the preset.
        if (!reason?.includes('cannot work')) break;
      }
    }
  }
  return recipes;
}

const pages = ['README.md', ...readdirSync(join(root, 'docs')).map((page) => `docs/${page}`)];
const manual = new Set(pages.flatMap((page) => readFileSync(join(root, page), 'utf8').match(/\w+/g)));
const presets = validNames((await refusalOf(lowbit, 'none', scratch))!);
const benchFormats = validNames(
  await lowbit.benchmark({ formats: ['none'] }).catch((error) => error.message),
);
const record = {
  package: { name, type, exports, bin },
  exports: { values, types },
  ...(await recordCommands()),
  presets,
  recipes: await recordRecipes(presets),
  benchFormats,
  // Only names in capitals are looked up in the manual, which says that the proxies' may be in lower case too.
  environment: (await variablesRead(lowbit, scratch)).filter((variable) =>
    manual.has(variable.toUpperCase()),
  ),
  savedModels: savedModelChecksums(root),
};
mkdirSync(folder, { recursive: true });
writeFileSync(join(folder, 'index.d.ts'), declarations);
writeFileSync(
  join(folder, 'record.json'),
  await format(JSON.stringify(record), { parser: 'json', printWidth: 160 }),
);
rmSync(scratch, { recursive: true });
