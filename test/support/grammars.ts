import Ajv from 'ajv';
import Ajv2020 from 'ajv/dist/2020.js';
import addFormats from 'ajv-formats';
import { Random } from '../../ts/common/random.js';
import { Automaton, DEAD } from '../../ts/inference/grammar/automaton.js';

export function matcherOf(grammar) {
  const automaton = new Automaton(grammar);
  return (text: string) => {
    automaton.allowWork();
    return automaton.accepts(automaton.after(automaton.start, Buffer.from(text)));
  };
}

const CLOSERS = [...Buffer.from('"}]')];

/** Texts of the grammar, by random walks. A walk that finds no way on throws: the grammar has a dead end. */
export function textsOf(grammar, count: number, longest = 600) {
  const [automaton, random, texts] = [new Automaton(grammar), new Random(count), [] as string[]];
  for (let walks = 0; walks < count; walks++) {
    const bytes: number[] = [];
    for (let state = automaton.start; bytes.length < longest;) {
      automaton.allowWork();
      const targets = new Map<number, number[]>();
      for (let byte = 0; byte < 256; byte++) {
        const target = automaton.after(state, [byte]);
        if (target !== DEAD) targets.set(target, [...(targets.get(target) ?? []), byte]);
      }
      if (automaton.accepts(state) && (targets.size === 0 || random.below(4) === 0)) {
        texts.push(new TextDecoder('utf-8', { fatal: true, ignoreBOM: true }).decode(Uint8Array.from(bytes)));
        break;
      }
      const closers = CLOSERS.filter((byte) => automaton.after(state, [byte]) !== DEAD);
      const options =
        closers.length > 0 && random.below(3) === 0
          ? closers
          : [...targets.values()][random.below(targets.size)];
      bytes.push(options[random.below(options.length)]);
      state = automaton.after(state, bytes.slice(-1));
    }
  }
  return texts;
}

export function validatorOf(schema) {
  const Validator: any = JSON.stringify(schema).includes('prefixItems') ? Ajv2020 : Ajv;
  return (addFormats as any)(new Validator({ strict: false, logger: false, ownProperties: true })).compile(
    schema,
  );
}
