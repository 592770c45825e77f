// A vocabulary as a tree of its tokens' bytes, so that one walk finds all the tokens that a grammar allows.
import { type Automaton, DEAD, UNKNOWN } from './automaton.js';

/** The nodes lie in the order of a depth-first walk. A byte that the grammar refuses skips its whole subtree. */
export class TokenTree {
  readonly #bytes: Uint8Array;
  readonly #depths: Int32Array;
  /** The token that ends at a node, or -1. */
  readonly #tokens: Int32Array;
  readonly #subtreeEnds: Int32Array;
  /** The state before each byte of the path to the current node. */
  readonly #path: Int32Array;

  /** `spellings` has each token's bytes as Latin-1. An empty one is never allowed. */
  constructor(
    readonly spellings: readonly string[],
    private readonly endTokens: readonly number[],
  ) {
    const order = [...spellings.keys()].filter((token) => spellings[token] !== '');
    order.sort((a, b) => (spellings[a]! < spellings[b]! ? -1 : Number(spellings[a]! > spellings[b]!)));
    const [bytes, depths, tokens, ends, open]: [number[], number[], number[], number[], number[]] = [
      [],
      [],
      [],
      [],
      [],
    ];
    let [previous, longest] = ['', 0];
    for (const token of order) {
      const spelling = spellings[token]!;
      // Two tokens with the same bytes each get a last node.
      let shared = 0;
      while (shared < spelling.length - 1 && spelling[shared] === previous[shared]) shared++;
      while (open.length > shared) ends[open.pop()!] = bytes.length;
      for (let depth = shared; depth < spelling.length; depth++) {
        open.push(bytes.push(spelling.charCodeAt(depth)) - 1);
        depths.push(depth);
        tokens.push(depth === spelling.length - 1 ? token : -1);
        ends.push(0);
      }
      [previous, longest] = [spelling, Math.max(longest, spelling.length)];
    }
    for (const node of open) ends[node] = bytes.length;
    this.#bytes = Uint8Array.from(bytes);
    this.#depths = Int32Array.from(depths);
    this.#tokens = Int32Array.from(tokens);
    this.#subtreeEnds = Int32Array.from(ends);
    this.#path = new Int32Array(longest + 1);
  }

  /** The bytes of the longest token. */
  get depth(): number {
    return this.#path.length - 1;
  }

  /** A bit for each token that may follow. */
  maskAt(automaton: Automaton, state: number): Int32Array {
    const mask = new Int32Array(Math.ceil(this.spellings.length / 32));
    const [bytes, depths, tokens, ends, path] = [
      this.#bytes,
      this.#depths,
      this.#tokens,
      this.#subtreeEnds,
      this.#path,
    ];
    let { table } = automaton;
    path[0] = state;
    for (let node = 0; node < bytes.length;) {
      const depth = depths[node]!;
      let next = table[(path[depth]! << 8) | bytes[node]!]!;
      if (next === UNKNOWN) {
        next = automaton.discover(path[depth]!, bytes[node]!);
        table = automaton.table;
      }
      if (next === DEAD) {
        node = ends[node]!;
        continue;
      }
      const token = tokens[node++]!;
      if (token >= 0) mask[token >> 5]! |= 1 << token;
      path[depth + 1] = next;
    }
    if (automaton.accepts(state)) for (const token of this.endTokens) mask[token >> 5]! |= 1 << token;
    return mask;
  }
}
