// Each type here is the union of the paths at which `Now` breaks a program written against `Then`, or `never`.
// Assignability alone would miss an option that was dropped, a union that lost a member, and the parameters of methods.

type Scalar = string | number | bigint | boolean | null | undefined | void;
type Opaque = ArrayBufferView | AbortSignal | RegExp;
type Callable = (...parameters: any) => any;
type Records<Union> = Exclude<Union, Scalar | Opaque | Callable | readonly unknown[]>;
type Item<Union> = Union extends readonly (infer Each)[] ? Each : never;
type Keys<Union> = Union extends unknown ? keyof Union : never;
type Member<Union, Key> = Union extends unknown ? Union[Key & keyof Union] : never;
type Unless<Sub, Super, Path> = [Sub] extends [Super] ? never : Path;
type Widened<Union> = Union extends string ? string : Union extends number ? number : Union;

/** Results that name one of the things that lowbit has, of which a later release may have more. */
type OpenUnion =
  | `${string}.${'code' | 'format' | 'isa' | 'supportedIsas[]' | 'device' | 'limit'}`
  | `${'inspect().layers[]' | 'ModelReport.layers[]' | 'LayerReport'}.${string}`;

/** Only lowbit makes a packed tensor or a model, so they may gain members although they are parameters too. */
type Handle = { dequantize(): unknown } | { stats(): unknown };

type Members<Then, Now, Path extends string, Way> = {
  [Key in keyof Then & string]-?: Key extends Keys<Now>
    ? Way extends 'given'
      ? Given<Then[Key], Member<Now, Key>, `${Path}.${Key}`>
      : Taken<Then[Key], Member<Now, Key>, `${Path}.${Key}`>
    : `${Path}.${Key}`;
}[keyof Then & string];

type Positions<Then extends unknown[], Now extends unknown[], Path extends string, Way> = Members<
  Pick<Then, keyof Then & `${number}`>,
  Now,
  `${Path}.parameters`,
  Way
>;

/** A function of lowbit's. */
type Call<Then extends Callable, Now, Path extends string> = [Now] extends [
  (...all: infer Each) => infer Result,
]
  ? | Positions<Parameters<Then>, Each, Path, 'taken'>
    | Unless<Parameters<Then>['length'], Each['length'], `${Path}.parameters`>
    | Given<ReturnType<Then>, Result, `${Path}()`>
  : Path;

/** A function of the program's. */
type Callback<Then extends Callable, Now, Path extends string> = [Now] extends [Callable]
  ? Positions<Parameters<Then>, Parameters<Now>, Path, 'given'>
  : Path;

type InsideTaken<Then, Now, Path extends string> = Then extends Scalar | Opaque | AsyncIterable<unknown>
  ? never
  : Then extends Callable
    ? Callback<Then, Extract<Now, Callable>, Path>
    : Then extends readonly unknown[]
      ? Taken<Item<Then>, Item<Now>, `${Path}[]`>
      : Members<Then, Records<Now>, Path, 'taken'>;

/** What a program passes: it may widen, and keeps every key. */
export type Taken<Then, Now, Path extends string> = unknown extends Now
  ? never
  : [Then] extends [Handle]
    ? Given<Then, Extract<Now, Handle>, Path>
    : | Unless<Exclude<Then, Handle>, Now, Path>
      | InsideTaken<Exclude<Then, Handle>, Now, Path>
      | ([Extract<Then, Handle>] extends [never]
          ? never
          : Given<Extract<Then, Handle>, Extract<Now, Handle>, Path>);

/** One of the kinds of object that `Then` may be, against those of `Now` with the same tag. */
type GivenRecord<Then, Now, Path extends string> = Members<
  Then,
  [Extract<Now, Then>] extends [never] ? Now : Extract<Now, Then>,
  Path,
  'given'
>;

type InsideGiven<Then, Now, Path extends string> = Then extends Scalar | Opaque
  ? Unless<Then, Now, Path>
  : Then extends Callable
    ? Call<Then, Extract<Now, Callable>, Path>
    : Then extends Promise<infer Result>
      ? Unless<Now, Promise<unknown>, Path> | Given<Result, Awaited<Now>, Path>
      : Then extends AsyncGenerator<infer Piece, infer End>
        ? [Now] extends [AsyncGenerator<infer NewPiece, End>]
          ? Given<Piece, NewPiece, `${Path}[]`>
          : Path
        : Then extends readonly unknown[]
          ? Unless<Extract<Now, object>, Outline<Then>, Path> | Given<Item<Then>, Item<Now>, `${Path}[]`>
          : GivenRecord<Then, Records<Now>, Path>;

/** An array's length and whether it may be written to. */
type Outline<List> = { [Place in keyof List]: unknown };

/** What a program gets: objects may gain members, and unions neither shrink nor, unless they are open, grow. */
export type Given<Then, Now, Path extends string> = unknown extends Then
  ? never
  : | Unless<Extract<Now, Scalar | Opaque>, Path extends OpenUnion ? Widened<Then> : Then, Path>
    | ([Exclude<Then, Scalar | Opaque>] extends [never] ? Unless<Now, Scalar | Opaque, Path> : never)
    | InsideGiven<Then, Now, Path>;

/** An exported function or class. */
export type Value<Then, Now, Path extends string> = Then extends new (...all: infer Each) => infer Made
  ? Now extends new (...all: infer NewEach) => infer NewMade
    ? Call<(...all: Each) => Made, (...all: NewEach) => NewMade, Path>
    : Path
  : Given<Then, Now, Path>;

/** An exported type. The functions that use it settle its direction, so here either will do. */
export type Named<Then, Now, Path extends string> = [Taken<Then, Now, Path>] extends [never]
  ? never
  : Given<Then, Now, Path>;
