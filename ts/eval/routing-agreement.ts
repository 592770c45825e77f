import type { Matrix } from '../native/memory.js';

/** Counts the choices of an expert for a token that a model shares with its reference. */
export class RoutingAgreement {
  #chosen = 0;
  #shared = 0;

  /** Each router's weights in one pass. Models whose routers differ in number or size have nothing to agree on. */
  add(own: readonly Matrix[], reference: readonly Matrix[]): void {
    if (
      own.length !== reference.length ||
      own.some(({ columns }, router) => columns !== reference[router]!.columns)
    )
      return;
    for (const [router, weights] of own.entries()) {
      const given = weights.read();
      reference[router]!.read().forEach((wanted, at) => {
        this.#chosen += Number(wanted !== 0);
        this.#shared += Number(wanted !== 0 && given[at] !== 0);
      });
    }
  }

  result(): { routingAgreement?: number } {
    return this.#chosen > 0 ? { routingAgreement: this.#shared / this.#chosen } : {};
  }
}
