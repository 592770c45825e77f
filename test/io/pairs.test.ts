import { expect, it } from 'vitest';
import { joinPair, markedPair } from '../../ts/io/tokenizer/pairs.js';

const [OPENING, SEPARATOR, FIRST, SECOND] = [101, 102, 1, 2];

it('cuts a pair as taking one token at a time from the longer text does', () => {
  for (let at = 0; at < 9 ** 3; at++) {
    const [first, second, room] = [at % 9, Math.floor(at / 9) % 9, Math.floor(at / 81)];
    const kept = [first, second];
    // On a tie, the text that began shorter gives way.
    while (kept[0] + kept[1] > room)
      kept[kept[0] === kept[1] ? Number(first > second) : Number(kept[1] > kept[0])]--;
    const texts = [new Int32Array(first).fill(FIRST), new Int32Array(second).fill(SECOND)] as const;
    expect(joinPair(markedPair('bert', OPENING, SEPARATOR), texts, room + 3)).toEqual({
      ids: [OPENING, ...Array(kept[0]).fill(FIRST), SEPARATOR, ...Array(kept[1]).fill(SECOND), SEPARATOR],
      types: [...Array(kept[0] + 2).fill(0), ...Array(kept[1] + 1).fill(1)],
    });
  }
});

it("gives RoBERTa's pairs two separators, and one type", () => {
  expect(
    joinPair(markedPair('roberta', OPENING, SEPARATOR), [Int32Array.of(FIRST), Int32Array.of(SECOND)], 9),
  ).toEqual({
    ids: [OPENING, FIRST, SEPARATOR, SEPARATOR, SECOND, SEPARATOR],
    types: [0, 0, 0, 0, 0, 0],
  });
});
