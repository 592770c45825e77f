"""Records what apply_chat_template of transformers renders, in test/fixtures/templates.json. Null stands for an error.

Usage: python test/reference/template_cases.py
"""

from jinja2 import TemplateError
from tokenizers import Tokenizer, models
from transformers import PreTrainedTokenizerFast

from fixtures import write_fixture

TOKENS = {"bos_token": "<s>", "eos_token": "</s>"}
VARIABLES = {
    "flag": True,
    "options": {"unit": "km", "near": None},
    "numbers": [3, -1, 2.5, 1e-7, 0.1, 1e21],
    "words": ["b", "A", "c", "a"],
    "odd": 'it\'s "é" \\ \n\t\x00\x7f\xa0\u200b😀',
    "spaced": "\x1c\n  one  two\tthree \ufeff\x85",
    "people": [{"name": "Ann", "age": 30, "pet": {"kind": "cat"}}, {"name": "bo", "age": 4}],
    "schema": {"type": "array", "items": {"type": "string"}, "empty": {}, "none": []},
}

EXPRESSIONS = r"""
flag, none, None, missing, 1.0, 1e3, 1e16, -0.5, 1_000, [], {}, (), (1,), (1, 'a'), [missing], {1: [True]}
options, numbers, [odd], ["it's"], options | string, people
flag ~ none ~ 1.0 ~ options ~ missing ~ [1]
options | tojson, numbers | tojson, odd | tojson, odd | tojson(ensure_ascii=true), none | tojson, (1, 2) | tojson
schema | tojson(indent=2), schema | tojson(indent='\t', sort_keys=true), schema | tojson(indent=0)
schema | tojson(separators=(',', ':')), {1: 2, none: 3, false: 4} | tojson, options | tojson(false, 1)
7 / 2, 4 / 2, 7 // 2, -7 // 2, -7 % 3, 7.5 // 2, -7.5 % 2, 2 ** 10, 2 ** -1, true + 1, -numbers[0], 2 ** 70
'ab' * 2, 2 * [1], 'a' * -1, [1] + [2], (1,) + (2,), 'a' 'b', '\x41\u00e9\d\101\'', "{{ }}", {'a': {'b': 1}}
1 == 1.0, 1 == true, '1' == 1, [1, [2]] == [1, [2]], (1,) == [1], options == {'near': none, 'unit': 'km'}
none == missing, missing == missing, 'a' < 'b', [1, 2] < [1, 3], '😀' > '\uffff', 1 < 2 < 3, 3 > 2 > 1, (3 > 2) > 1
'b' in words, 'km' in options, 'unit' in options, 'é' in odd, 1 not in missing, 'a' in ('a',), not 'a' in words
[] or 'x', {} or 0, '' and 1, 'a' and [], not [], not {}, not 0.0, 'y' if options else 'n', 'y' if []
odd | length, odd[-1], odd[-2:], odd[::-1], odd[99], words[-1], words[9], words[1:-1], words[::-2], words[2:0:-1]
words.0, options['unit'], options.far, none.x, (1).x, schema['items'], schema.items is callable, words[-9:9], 'abc'[1]
spaced.strip(), spaced.lstrip(), spaced.rstrip(), spaced | trim, '\n a\n'.strip('\n'), 'xxaxy'.rstrip('xy'), odd.strip('😀')
spaced.split(), spaced.split(none, 1), spaced.rsplit(none, 1), 'a,b,,c'.split(','), 'a,b,c'.rsplit(',', 1), ''.split()
'a,b,c'.split(',', maxsplit=1), 'a\r\nb\n\nc\n'.splitlines(), 'a=b=c'.partition('='), 'a=b=c'.rpartition('='), 'a'.partition('=')
'abc'.startswith(('x', 'a')), 'abc'.endswith('bc'), 'abc'.startswith('b', 1), 'abc'.removeprefix('a'), 'abc'.removesuffix('x')
'😀abab'.find('b'), 'abab'.rfind('a'), 'abab'.find('a', 1), 'a'.find('x'), 'abab'.count('ab'), 'ab'.index('b')
'aaa'.replace('a', '$&', 2), 'ab'.replace('', '-'), 'a.b' | replace('.', 1), '-'.join(words), words | join, numbers | join(', ')
"they're o-k".title(), "they're o-k" | title, 'éCOLE'.capitalize(), 'aB' | capitalize, 'ß'.upper(), 'ΟΔΟΣ'.lower(), none | upper
'12'.isdigit(), ''.isdigit(), 'é'.isalpha(), 'a1'.isalnum(), ' '.isspace(), 'a1'.islower(), 'A'.isupper(), '7'.zfill(3), 'a'.ljust(3, '.')
'{} {x} {{}} {!r:>5}'.format(flag, 'a', x=[1]), '{1}{0}'.format('a', 'b'), '{:.1f} {:03d}'.format(0.25, -4)
'%s is %d%% %.2f %r' % ('a', 5, 1, 'b'), '%s' % options, '%(unit)s' % options, '%-3s|%03d' | format('a', 7)
options.get('unit'), options.get('far'), options.get('far', 1), options.get('near', 1), options.keys() | list, options.values() | list
options.items() | list, options | items | list, missing | items | list, options | dictsort, {'a': 2, 'b': 1} | dictsort(by='value')
options | length, options | list, options | first, words.index('c'), words.count('a'), dict(a=1), dict(options, unit=2), dict(**options)
words | sort, words | sort(reverse=true), words | sort(case_sensitive=true), words | unique | list, words | reverse | list, 'ab' | reverse
people | sort(attribute='age') | first, people | map(attribute='name') | join('/'), people | join(',', attribute='age')
people | map(attribute='pet', default=0) | list, words | map('upper') | list, words | map('replace', 'a', 'z') | list, options | map('tojson') | list
people | selectattr('pet') | list | length, people | selectattr('age', '>', 5) | list, people | rejectattr('pet', 'defined') | list
people | selectattr('name', 'in', ['bo']) | list, words | select('equalto', 'a') | list, words | reject('lower') | list, [0, 1, ''] | select | list
'y' if [] | select else 'n', none | selectattr('a') | list, [] | first, words | last, missing | length, missing | list, missing | string
[3, 1, 2] | min, words | max, [1, 2] | sum, people | sum(attribute='age'), -2 | abs, 'a b' | wordcount, range(3) | list, range(5, 0, -2) | list
'12' | int, '1.9' | int, 'x' | int, 'x' | int(7), none | int, 2.9 | int, '1.5' | float, 2 | float, 2.5 | round, 2.675 | round(2), 2.1 | round(0, 'ceil')
missing | default('d'), none | default('d'), '' | default('d', true), missing | d, '<a&"b">' | e | string | length, 'a' | safe | length
'a\n\nb' | indent, 'a\nb\n' | indent(2, true), 'a\n\nb' | indent('>', blank=true)
missing is defined, none is none, flag is true, 1 is true, flag is boolean, flag is number, flag is integer, 1.0 is float, 1 is not string
options is mapping, options is iterable, options is sequence, 'a' is iterable, none is iterable, missing is iterable, 1 is sequence
3 is odd, 4 is even, 6 is divisibleby 3, 6 is not divisibleby(4), 1 is eq 1, 'km' is equalto options.unit, 1 is in [1], flag is sameas true
words | length is gt 1 and flag is defined, flag is defined | string, 'A' is upper, options.is is undefined
bos_token, eos_token, pad_token, tools, documents, add_generation_prompt, strftime_now('%%') , strftime_now is defined
"""

FAILURES = r"""
'a' + 1
'a' + missing
'a' + none
missing.x
missing[0]
none | length
none | list
1 / 0
'a' < 1
missing | tojson
words.append(1)
options.update({})
range(1000000)
'a'.strip(nonsense=1)
raise_exception('no')
"""

STATEMENTS = [
    "  {% if flag %}\n  a\n  {% endif %}\n  {{ 1 }}\n b {% if flag %}\nc{% endif %} \n",
    "a\r\n  {# note #}\r\nb {#- note -#} c\n  {%+ if flag +%}\nd {%- endif -%} \n e {{- 1 -}} \n\n",
    "{% raw %}{{ a }}\n {% if %}{% endraw %}\nb{{ '-}\n' }}{{ '\n  {%' }}\n\n",
    (
        "{% for w in words %}{{ loop.index0, loop.revindex, loop.first, loop.last, loop.length, loop.previtem }}"
        "{{ loop.nextitem }}{{ loop.cycle('x', 'y') }}{{ loop.changed(w == 'b') }}{% endfor %}"
    ),
    (
        "{% for w in words if w != 'A' %}{% if w == 'b' %}{% continue %}{% endif %}{{ loop.index }}{{ w }}"
        "{% if w == 'c' %}!{% break %}{% endif %}{% endfor %}{% for w in missing %}{% else %}none{% endfor %}"
    ),
    (
        "{% for k, v in options.items() %}{{ k }}={{ v }};{% endfor %}{% for k in options %}{{ k }}{% endfor %}"
        "{% for c in 'a😀' %}[{{ c }}]{% endfor %}{% for a, (b, c) in [(1, (2, 3))] %}{{ c }}{% endfor %}"
    ),
    (
        "{% set x = 1 %}{% for w in words %}{{ x }}{% set x = w %}{{ x }}{% endfor %}{{ x }}{{ w }}"
        "{% if flag %}{% set y = 2 %}{% endif %}{{ y }}{% set a, b = 1, 2 %}{{ b }}"
    ),
    "{% set n = namespace(all=[], on=none) %}{% for w in words %}{% set n.all = n.all + [w] %}{% endfor %}{{ n.all, n.on }}",
    (
        "{% set t %} a{{ flag }} {% endset %}[{{ t }}]{% set u | trim %} b {% endset %}[{{ u }}]"
        "{% filter upper %}c{% endfilter %}"
    ),
    (
        "{% macro f(a, b=a ~ '!') %}{{ a }}{{ b }}{{ varargs }}{{ kwargs }}{% endmacro %}{{ f(1) }}{{ f(b=2, a=3, c=4) }}"
        "{{ f(*words) | length }}{% macro down(n) %}{{ n }}{{ down(n - 1) if n }}{% endmacro %}{{ down(3) }}"
    ),
    "{% macro box() %}[{{ caller(1) }}]{% endmacro %}{% call(x) box() %}{{ x }}{{ flag }}{% endcall %}",
    "a\n  {% generation %}\n  b{% set x = 1 %}\n  {%- endgeneration %}\nc{{ x }}",
]

TOOLS = [{"type": "function", "function": {"name": "add", "parameters": {"a": {"type": "number", "default": 0.5}}}}]
CALL = {"type": "function", "function": {"name": "add", "arguments": {"a": 1, "exact": False}}}
CHAT = [
    {"role": "developer", "content": "Be brief."},
    {"role": "user", "content": "Hi", "name": None},
    {"role": "assistant", "content": None, "tool_calls": [CALL], "reasoning": "Hm."},
    {"role": "tool", "content": "1", "tool_call_id": "a"},
    {"role": "assistant", "tool_calls": []},
    {"role": "assistant", "content": "<think>\nSo.\n</think>\n\n It is 1."},
]
PARTS = [{"role": "user", "content": [{"type": "text", "text": "Hello"}, {"type": "text", "text": "!"}]}]
NAMED = {"default": "plain", "tool_use": "{{ tools | tojson }}", "rag": "{{ documents }}"}
TURNS = r"""{% for m in messages %}
<{{ m.role }}>{{ m.content.split('</think>')[-1].lstrip('\n') if m.content }}
    {%- for call in m.tool_calls %}{{ call.function.name }}({{ call.function.arguments }}){% endfor %}{{ eos_token }}
{% endfor %}"""
CHATS = [
    ("{{ messages }}", CHAT, {}),
    (TURNS, CHAT, {}),
    ("{% for part in messages[0].content %}[{{ part.text }}]{% endfor %}", PARTS, {}),
    ("{{ messages[0].content | map(attribute='text') | join('|') }}", PARTS, {}),
    (NAMED, CHAT, {}),
    (NAMED, CHAT, {"tools": TOOLS}),
    (NAMED, CHAT, {"tools": []}),
    (NAMED, CHAT, {"template": "rag", "variables": {"documents": [{"title": "a"}]}}),
    ({"default": "{{ tools }}"}, CHAT, {"tools": TOOLS}),
    ({"rag": "a"}, CHAT, {}),
    ("{{ bos_token }}", CHAT, {"variables": {"bos_token": "</s>"}}),
]


def render(template, messages, options):
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=Tokenizer(models.BPE()), chat_template=template, **TOKENS)
    given = {"tools": options.get("tools"), "chat_template": options.get("template"), **options.get("variables", {})}
    try:
        return tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=True, **given)
    except (TemplateError, TypeError, ValueError, ArithmeticError) as error:
        print(f"{template}: {error}")
        return None


if __name__ == "__main__":
    # As a tuple, the values of a line show their types. Some are printed by themselves too.
    lines = [*EXPRESSIONS.strip().split("\n"), *FAILURES.strip().split("\n")]
    alone = ["flag", "none", "missing", "options", "options | string", "numbers[2]", "odd", "words | first"]
    templates = [f"{{{{ ({line}) }}}}" for line in lines + alone] + STATEMENTS
    write_fixture(
        "templates.json",
        {
            "tokens": TOKENS,
            "variables": VARIABLES,
            "language": [[template, render(template, PARTS, {"variables": VARIABLES})] for template in templates],
            "chats": [[*case, render(*case)] for case in CHATS],
        },
    )
