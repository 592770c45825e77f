// Native objects and memory, as the addon reads them.
declare const opaque: unique symbol;
export interface Handle {
  readonly [opaque]: true;
}

export interface ByteView {
  readonly handle: Handle;
  readonly offset: number;
  readonly size: number;
}

/** Row-major floats. `offset` counts bytes, and `stride` floats. */
export interface MatrixView {
  readonly handle: Handle;
  readonly offset: number;
  readonly rows: number;
  readonly columns: number;
  readonly stride: number;
}
