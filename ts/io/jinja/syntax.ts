// The tree that the parser of @huggingface/jinja gives, as a union that a `switch` narrows.
import { parse } from '@huggingface/jinja';
import type { Token } from './lexer.js';

export interface Identifier {
  type: 'Identifier';
  value: string;
}

export interface Call {
  type: 'CallExpression';
  callee: Expression;
  args: Argument[];
}

export interface Binary {
  type: 'BinaryExpression';
  operator: Token;
  left: Expression;
  right: Expression;
}

interface Slice {
  type: 'SliceExpression';
  start?: Expression;
  stop?: Expression;
  step?: Expression;
}

export interface Member {
  type: 'MemberExpression';
  object: Expression;
  property: Expression | Slice;
  computed: boolean;
}

export type Expression =
  | Identifier
  | Call
  | Binary
  | Member
  | { type: 'StringLiteral'; value: string }
  | { type: 'IntegerLiteral' | 'FloatLiteral'; value: number }
  | { type: 'ArrayLiteral' | 'TupleLiteral'; value: Expression[] }
  | { type: 'ObjectLiteral'; value: Map<Expression, Expression> }
  | { type: 'UnaryExpression'; operator: Token; argument: Expression }
  | { type: 'FilterExpression'; operand: Expression; filter: Identifier | Call }
  | { type: 'SelectExpression'; lhs: Expression; test: Expression }
  | { type: 'Ternary'; condition: Expression; trueExpr: Expression; falseExpr: Expression };

interface Keyword {
  type: 'KeywordArgumentExpression';
  key: Identifier;
  value: Expression;
}

export type Parameter = Identifier | Keyword;

export type Argument =
  | Expression
  | Keyword
  | { type: 'SpreadExpression'; argument: Expression }
  | { type: 'KeywordSpreadExpression'; argument: Expression };

export interface For {
  type: 'For';
  loopvar: Expression;
  iterable: Expression;
  body: Statement[];
  defaultBlock: Statement[];
}

export type Statement =
  | Expression
  | For
  | { type: 'If'; test: Expression; body: Statement[]; alternate: Statement[] }
  | { type: 'Set'; assignee: Expression; value: Expression | null; body: Statement[] }
  | { type: 'Macro'; name: Identifier; args: Parameter[]; body: Statement[] }
  | { type: 'CallStatement'; call: Call; callerArgs: Parameter[] | null; body: Statement[] }
  | { type: 'FilterStatement'; filter: Identifier | Call; body: Statement[] }
  | { type: 'Break' }
  | { type: 'Continue' };

export function parseTokens(tokens: Token[]): Statement[] {
  try {
    return parse(tokens).body as Statement[];
  } catch (error) {
    // The parser reads past its last token.
    throw error instanceof TypeError ? new Error('a block does not end', { cause: error }) : error;
  }
}
