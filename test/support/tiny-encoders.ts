import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { byteTokenizer, TINY_END_TOKEN, writeTinyModel } from './tiny-models.js';

const BERT = {
  model_type: 'bert',
  architectures: ['BertModel'],
  vocab_size: 263,
  hidden_size: 36,
  intermediate_size: 172,
  num_attention_heads: 3,
  num_hidden_layers: 2,
  max_position_embeddings: 300,
};

export function modules(...kinds: string[]) {
  return kinds.map((kind, idx) => ({
    idx,
    name: String(idx),
    path: idx ? `${idx}_${kind}` : '',
    type: `sentence_transformers.models.${kind}`,
  }));
}

function pooling(...on: string[]) {
  const flags = [
    'cls_token',
    'max_tokens',
    'mean_tokens',
    'mean_sqrt_len_tokens',
    'weightedmean_tokens',
    'lasttoken',
  ];
  return {
    word_embedding_dimension: 36,
    ...Object.fromEntries(
      flags.map((flag) => [`pooling_mode_${flag}`, on.length === 0 || on.includes(flag)]),
    ),
  };
}

export const TINY_ENCODERS = {
  bert: {},
  'bert-first-names': {
    config: { architectures: ['BertForMaskedLM'], hidden_act: 'relu' },
    prefix: 'bert.',
    gammaAndBeta: true,
  },
  'bert-cls-normalized': {
    files: {
      'modules.json': modules('Transformer', 'Pooling', 'Normalize'),
      '1_Pooling/config.json': pooling('cls_token'),
      'sentence_bert_config.json': { max_seq_length: 40, do_lower_case: true },
    },
  },
  'bert-every-pooling': {
    files: { 'modules.json': modules('Transformer', 'Pooling'), '1_Pooling/config.json': pooling() },
  },
};

/** The last is longer than the context. */
export const TINY_TEXTS = [
  '',
  'A',
  'Five quick Zebras & a naïve fox.',
  'A word, and then another word. '.repeat(11).trim(),
];

/** The end token opens and closes a text, as [CLS] and [SEP] do. */
export function markedTokenizer() {
  const id = '<|endoftext|>';
  const single = [
    { SpecialToken: { id, type_id: 0 } },
    { Sequence: { id: 'A', type_id: 0 } },
    { SpecialToken: { id, type_id: 0 } },
  ];
  const pair = [...single, { Sequence: { id: 'B', type_id: 1 } }];
  const template = {
    type: 'TemplateProcessing',
    single,
    pair,
    special_tokens: { [id]: { id, ids: [TINY_END_TOKEN], tokens: [id] } },
  };
  return { ...byteTokenizer(), post_processor: template };
}

export function writeTinyEncoder(
  folder: string,
  { config = {}, files = {}, prefix = '', gammaAndBeta = false }: any,
) {
  const edit = (tensors) => {
    for (const [name, tensor] of Array.from<any>(gammaAndBeta ? tensors : [])) {
      tensors.delete(name);
      tensors.set(
        name.replace('LayerNorm.weight', 'LayerNorm.gamma').replace('LayerNorm.bias', 'LayerNorm.beta'),
        tensor,
      );
    }
  };
  writeTinyModel(folder, { config: { ...BERT, ...config }, prefix }, { edit });

  const all = {
    'tokenizer.json': markedTokenizer(),
    'tokenizer_config.json': { tokenizer_class: 'PreTrainedTokenizerFast', pad_token: '<|endoftext|>' },
    ...files,
  };
  for (const [name, content] of Object.entries(all)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), JSON.stringify(content));
  }
  return folder;
}

const WORDS = ['[PAD]', '[UNK]', '[CLS]', '[SEP]', 'a', 'fox', '##es', 'ran'];
export const WORD_PIECES = {
  model: {
    type: 'WordPiece',
    unk_token: '[UNK]',
    continuing_subword_prefix: '##',
    max_input_chars_per_word: 100,
    vocab: Object.fromEntries(WORDS.map((token, id) => [token, id])),
  },
  added_tokens: WORDS.slice(0, 4).map((content, id) => ({ id, content, special: true })),
  normalizer: { type: 'BertNormalizer', clean_text: true, handle_chinese_chars: true, lowercase: true },
  pre_tokenizer: { type: 'BertPreTokenizer' },
  post_processor: { type: 'BertProcessing', cls: ['[CLS]', 2], sep: ['[SEP]', 3] },
};

const PIECES = ['<s>', '<pad>', '</s>', '<unk>', '▁', '▁a', '▁fox', 'es', '▁ran', 'A', '▁fo', 'xes'];
export const UNIGRAM = {
  model: { type: 'Unigram', unk_id: 3, vocab: PIECES.map((piece, id) => [piece, -id]) },
  added_tokens: PIECES.slice(0, 4).map((content, id) => ({ id, content, special: true })),
  pre_tokenizer: {
    type: 'Sequence',
    pretokenizers: [
      { type: 'WhitespaceSplit' },
      { type: 'Metaspace', replacement: '▁', prepend_scheme: 'always' },
    ],
  },
  post_processor: { type: 'RobertaProcessing', cls: ['<s>', 0], sep: ['</s>', 2] },
};

export function withTokenizer(folder: string, definition: object) {
  writeFileSync(join(folder, 'tokenizer.json'), JSON.stringify(definition));
  writeFileSync(join(folder, 'tokenizer_config.json'), '{}');
  return folder;
}
