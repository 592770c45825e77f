// Two texts as one input, as a reranker reads them.

/** One of the two texts, or special tokens. `type` is the token type that they get. */
export type PairPiece = { type: number } & ({ text: 0 | 1 } | { ids: readonly number[] });

export interface Encoded {
  ids: number[];
  /** Absent if all are 0. */
  types?: number[];
}

export const PLAIN_PAIR: readonly PairPiece[] = [
  { text: 0, type: 0 },
  { text: 1, type: 1 },
];

/** BERT's has one separator between the texts. RoBERTa's has two, and no second type. */
export function markedPair(family: 'bert' | 'roberta', opening: number, separator: number): PairPiece[] {
  const type = Number(family === 'bert');
  return [
    { ids: [opening], type: 0 },
    { text: 0, type: 0 },
    { ids: family === 'bert' ? [separator] : [separator, separator], type: 0 },
    { text: 1, type },
    { ids: [separator], type },
  ];
}

/** The longer text is cut first. Once they are level both are, and the longer keeps the odd token. */
function keptLengths([first, second]: readonly [number, number], room: number): [number, number] {
  const shorter = Math.min(first, second, Math.floor(room / 2));
  const longer = Math.min(Math.max(first, second), room - shorter);
  return first > second ? [longer, shorter] : [shorter, longer];
}

export function joinPair(
  template: readonly PairPiece[],
  texts: readonly [Int32Array, Int32Array],
  maxTokens: number,
): Required<Encoded> {
  const marks = template.reduce((sum, piece) => sum + ('ids' in piece ? piece.ids.length : 0), 0);
  const kept = keptLengths([texts[0].length, texts[1].length], Math.max(0, maxTokens - marks));
  const parts = template.map((piece) =>
    'ids' in piece ? piece.ids : [...texts[piece.text].subarray(0, kept[piece.text])],
  );
  return { ids: parts.flat(), types: parts.flatMap((ids, index) => ids.map(() => template[index]!.type)) };
}
