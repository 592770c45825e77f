import fc from 'fast-check';
import { expect, it } from 'vitest';
import { SchedulingPolicy } from '../../ts/inference/policy.js';
import { PAGE_TOKENS } from '../../ts/native/operations.js';
import { PagePool } from '../../ts/runtime/page-pool.js';

function start(pages = 1000, settings = {}) {
  const pool = new PagePool(pages);
  const policy = new SchedulingPolicy<any>(pool, {
    maxBatch: 8,
    maxQueue: 8,
    wholeTexts: false,
    outputWidth: 100,
    ...settings,
  });
  const add = (name: string, length: number, wantsLogits = false) => {
    const request = { name, tokens: Array(length).fill(0), wantsLogits };
    return policy.add(request) ? request : undefined;
  };
  /** Runs one pass, and describes each part as its name, first position and length. */
  const pass = () =>
    policy.nextPass().map((part) => {
      if (policy.complete(part) && part.outputs > 0 && !part.request.wantsLogits) part.request.tokens.push(0);
      return `${part.request.name} ${part.position}+${part.tokens.length}`;
    });
  return { pool, policy, add, pass };
}

it('runs maxBatch requests, lets maxQueue more wait in order, and refuses the rest', () => {
  const { policy, add, pass } = start(100, { maxBatch: 2, maxQueue: 2 });
  const requests = [...'abcde'].map((name) => add(name, 3));
  expect(requests.map(Boolean)).toEqual([true, true, true, true, false]);
  expect([pass(), policy.load]).toEqual([['a 0+3', 'b 0+3'], { running: 2, waiting: 2 }]);
  policy.remove(requests[0]);
  expect(pass()).toEqual(['b 3+1', 'c 0+3']);
});

it('cuts a prompt finer while another sequence decodes', () => {
  const { add, pass } = start();
  add('long', 1200);
  expect(pass()).toEqual(['long 0+512']);
  add('short', 10);
  expect([pass(), pass()]).toEqual([
    ['short 0+10', 'long 512+502'],
    ['short 10+1', 'long 1014+64'],
  ]);
});

it('gives the oldest prompt a share, however many short ones come', () => {
  const { add, pass } = start();
  add('old', 2000);
  for (const name of 'abc') add(name, 300);
  expect(pass()).toEqual(['a 0+300', 'b 0+212', 'old 0+32']);
});

it('evicts the youngest when pages run out, and computes it again later', () => {
  const { policy, add, pass } = start(3);
  const old = add('old', PAGE_TOKENS);
  add('young', PAGE_TOKENS);
  expect([pass(), pass(), policy.load]).toEqual([
    ['old 0+32', 'young 0+32'],
    ['old 32+1'],
    { running: 1, waiting: 1 },
  ]);
  policy.remove(old);
  expect(pass()).toEqual(['young 0+33']);
});

it('admits a newcomer only if a page is left for each running sequence', () => {
  const { add, pass } = start(2);
  add('a', 5);
  add('b', 5);
  expect(pass()).toEqual(['a 0+5']);
});

it.each([
  [4, 'paused 5+1'],
  [2, 'paused 0+6'],
])(
  'with %i pages, a paused sequence that another of two pages follows resumes as %s, first in line',
  (pages, resumed) => {
    const { policy, add, pass } = start(pages, { maxBatch: 1 });
    const paused = add('paused', 5);
    pass();
    policy.pause(paused);
    const other = add('other', 40);
    add('last', 5);
    expect(pass()).toEqual(['other 0+40']);
    policy.resume(paused);
    policy.remove(other);
    expect(pass()).toEqual([resumed]);
  },
);

it('never cuts the text of an encoder', () => {
  const { add, pass } = start(1000, { wholeTexts: true });
  for (const name of 'abc') add(name, 1500, true);
  expect(pass()).toEqual(['a 0+1500', 'b 0+1500']);
});

it('bounds the rows of logits in a pass, and puts the rows to sample first', () => {
  const { add, pass } = start(1000, { outputWidth: 2 ** 16 });
  add('logits', 100, true);
  add('sampled', 200);
  expect(pass()).toEqual(['sampled 0+200', 'logits 0+64']);
});

it('drops the result of a request that was removed during its pass', () => {
  const { pool, policy, add } = start();
  const request = add('a', 5);
  const [part] = policy.nextPass();
  expect([policy.remove(request), policy.complete(part), policy.remove(request), pool.usedPages]).toEqual([
    true,
    false,
    false,
    0,
  ]);
});

it('finishes every request, on pages that hold its own tokens, whatever pauses and evictions come between', () => {
  const shape = fc.record({
    length: fc.integer({ min: 1, max: 150 }),
    more: fc.integer({ min: 1, max: 40 }),
    pausesAt: fc.nat(40),
  });
  const property = fc.property(
    fc.array(shape, { maxLength: 12 }),
    fc.integer({ min: 6, max: 20 }),
    (shapes, pages) => {
      const { pool, policy, add } = start(pages, { maxBatch: 4 });
      const requests = shapes.map((own, index) => Object.assign(add(`${index}`, own.length)!, own));
      const cache = Array(pages * PAGE_TOKENS);
      const paused: any[] = [];
      for (let passes = 0; policy.requests.length > 0; passes++) {
        expect(passes).toBeLessThan(2000);
        if (passes % 7 === 0 && paused.length > 0) policy.resume(paused.shift());
        const parts = policy.nextPass();
        const placeOf = (part, at: number) =>
          part.pages[Math.floor(at / PAGE_TOKENS)] * PAGE_TOKENS + (at % PAGE_TOKENS);
        for (const part of parts)
          for (let at = part.position; at < part.position + part.tokens.length; at++)
            cache[placeOf(part, at)] = `${part.request.name} ${at}`;
        for (const part of parts) {
          const { request } = part;
          const positions = [...Array(part.position + part.tokens.length).keys()];
          expect(positions.every((at) => cache[placeOf(part, at)] === `${request.name} ${at}`)).toBe(true);
          if (!policy.complete(part) || part.outputs === 0) continue;
          const made = request.tokens.push(0) - request.length;
          if (made === request.more) policy.remove(request);
          else if (made === request.pausesAt && paused.push(request)) policy.pause(request);
        }
      }
      expect([requests.map(({ tokens }) => tokens.length), pool.usedPages]).toEqual([
        shapes.map(({ length, more }) => length + more),
        0,
      ]);
    },
  );
  fc.assert(property, { seed: 1, numRuns: 40 });
});
