// How the windows that a decoder writes for itself begin. Left alone, it would write mostly English prose.
import type { Conversation } from '../io/chat-template.js';

function chat(user: string, system?: string, tools?: object[]): Conversation {
  const messages = [
    ...(system ? [{ role: 'system', content: system }] : []),
    { role: 'user', content: user },
  ];
  return { messages, variables: { add_generation_prompt: true, ...(tools && { tools }) } };
}

/** The tool is also spelt out, since many templates leave `tools` out. */
function withTool(
  user: string,
  name: string,
  description: string,
  fields: Record<string, string>,
): Conversation {
  const properties = Object.fromEntries(Object.entries(fields).map(([field, type]) => [field, { type }]));
  const tool = {
    name,
    description,
    parameters: { type: 'object', properties, required: Object.keys(fields) },
  };
  const system = `You can call this function. Answer with its name and arguments in JSON.\n${JSON.stringify(tool)}`;
  return chat(user, system, [{ type: 'function', function: tool }]);
}

const CODE = [
  chat('Write a Python function that merges overlapping date ranges, with type hints and three tests.'),
  chat(
    'Why does this print 3, 3, 3?\n```js\nfor (var i = 0; i < 3; i++) setTimeout(() => console.log(i));\n```',
  ),
  chat('Write SQL for the five customers who spent most last month. The tables are orders and customers.'),
  chat('Implement a ring buffer in C, with push and pop.', 'You are a terse senior engineer.'),
  chat('I need a bash script that deletes logs older than a week and reports the space freed.'),
  chat('Show a Rust struct for a bank account whose withdraw method returns a Result.'),
  chat('Make a small HTML page with a form, and CSS that centres it.'),
  chat('In Java, how do I group a list of employees by department? Give the whole class.'),
];

const MATHEMATICS = [
  chat(
    'A tank holds 840 litres. One pipe fills it in 35 minutes and another drains 9 litres a minute. When is it full?',
  ),
  chat('Solve 3x^2 - 14x + 8 = 0, step by step.'),
  chat('Prove that the sum of the first n odd numbers is a square.', 'You are a patient mathematics tutor.'),
  chat('Two dice are thrown. Given that the sum is even, what is the probability that it exceeds 7?'),
  chat('Find the derivative of $x^2 \\ln(1 + x)$ and its integral from 0 to 1.'),
  chat('I save 250 a month at 4.2% a year. Make a table of my balance over ten years.'),
];

const STRUCTURE = [
  chat(
    'Extract the fields as JSON: "Order 58213, two oak shelves, 149.90 euros, to be delivered to Ghent on 3 May."',
  ),
  chat(
    'The battery died after a week and support never replied.',
    'Reply only with JSON: sentiment, topics, urgency.',
  ),
  withTool('Will I need an umbrella in Porto on Friday?', 'get_forecast', 'The weather for a city and day', {
    city: 'string',
    day: 'string',
  }),
  chat('Give me a JSON array of six rivers, each with name, length_km and countries.'),
  chat('Write a YAML file for a web service with a database, health checks and two replicas.'),
  withTool('How much is 1,200 yen in Swiss francs?', 'convert', 'Converts money between currencies', {
    amount: 'number',
    from: 'string',
    to: 'string',
  }),
  chat('Turn this into JSON, then explain its schema:\nsku,stock,price\nA-17,4,2.50\nB-02,0,11.00'),
  withTool('Book a table for four at half past seven.', 'reserve', 'Reserves a restaurant table', {
    guests: 'integer',
    time: 'string',
  }),
];

const LANGUAGES = [
  chat('¿Por qué el cielo es azul de día y rojo al atardecer? Explícalo con detalle.'),
  chat('Rédige une lettre à mon propriétaire pour signaler une fuite dans la cuisine.'),
  chat('请介绍一下长江流域的地理和历史。'),
  chat('Wie plane ich eine Radtour von einer Woche? Bitte mit Packliste.'),
  chat('Расскажи, как устроена иммунная система человека.'),
  chat(
    'Translate into Italian and Portuguese, and comment on the grammar: "We would have come if it had not rained."',
  ),
  chat('初心者向けに、おいしい味噌汁の作り方を教えてください。'),
  chat('ما هي أهم مصادر الطاقة المتجددة؟'),
];

const CONVERSATION = [
  chat('What led to the fall of the Venetian Republic?'),
  chat('Write a short story about a ferry pilot on her last night at work, with dialogue.'),
  chat(
    'My parcel is a week late and the tracking has not moved.',
    'You are the support assistant of an online shop.',
  ),
  chat('Compare heat pumps and gas boilers for an old house. End with a recommendation.'),
  chat('hey, i keep waking up at 4am and cant get back to sleep, any ideas?'),
  chat(
    'Rewrite this more formally, then summarise it: "Launch slips to June, the supplier botched the hinges, sorry all."',
  ),
  chat('Explain how vaccines are tested, first for a child and then for a medical student.'),
  chat('Write a poem about a city after snow, and then discuss its imagery.'),
];

/** An item from each list in turn, so that any number of windows has a fair mix. */
function dealt<Item>(...lists: (readonly Item[])[]): Item[] {
  const longest = Math.max(...lists.map(({ length }) => length));
  return Array.from({ length: longest }, (_, at) => lists.flatMap((list) => list.slice(at, at + 1))).flat();
}

export const CHATS: readonly Conversation[] = dealt(CONVERSATION, CODE, STRUCTURE, LANGUAGES, MATHEMATICS);

const PROSE = [
  'The siege began in the spring of',
  'Early life and career\n\nShe was born in',
  'The species was first described in',
  'Officials said on Tuesday that',
  'The album was released in',
  'Chapter 4\n\nIt was nearly dark when',
  'Abstract\n\nWe study',
  'The club finished the season',
  'The court held that',
  'Honestly, I did not expect',
  'The railway runs north from',
  'The film received mixed reviews, and',
];

const SOURCE_FILES = [
  'import os\nimport sys\n\n\nclass',
  '#include <stdio.h>\n#include <stdlib.h>\n\nstatic',
  'export async function',
  '{\n  "name":',
  '## Installation\n\n',
  '\\begin{theorem}',
];

const FOREIGN_PROSE = [
  'Die Stadt liegt am',
  'Selon le gouvernement,',
  'A finales del siglo XIX,',
  'Nel corso degli anni',
  'В начале года',
  '近年来，',
];

/** The empty ones leave the model to begin as it likes. */
export const TEXTS: readonly string[] = dealt(
  PROSE.slice(0, 6),
  SOURCE_FILES,
  PROSE.slice(6),
  FOREIGN_PROSE,
  ['', '', '', '', '', ''],
);
