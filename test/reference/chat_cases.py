"""Records the prompts that transformers renders from a few chat templates, in test/fixtures/chats.json."""

from transformers.utils.chat_template_utils import render_jinja_template

from fixtures import write_fixture

TOKENS = {"eos_token": "<|endoftext|>"}
TEMPLATES = {
    "turns": "{% for m in messages %}[{{ m.role }}]\n{{ m.content | trim }}{{ eos_token }}\n{% endfor %}"
    "{% if add_generation_prompt %}[assistant]\n{% endif %}",
    "folded system message": """{%- set first = messages[0] %}
{%- set state = namespace(lead=first.content + ' / ' if first.role == 'system' else '') %}
{% for m in messages if m.role != 'system' %}
    {% if m.role == 'user' %}
Q{{ loop.index }}: {{ state.lead + m.content }}
        {% set state.lead = '' %}
    {% else %}
A: {{ m.content.strip() + eos_token }}
    {% endif %}
{% endfor %}
{{ 'A:' if add_generation_prompt }}{{ tools | tojson if tools }}""",
}
MESSAGES = [
    {"role": "system", "content": "Be brief."},
    {"role": "user", "content": " Is {{ 1 + 1 }} <b>two</b> in 東京? "},
    {"role": "assistant", "content": "Yes.\n"},
    {"role": "user", "content": "$& and \\n"},
]
TOOLS = [{"name": "add", "arguments": ["a", "b"]}]

if __name__ == "__main__":
    cases = []
    for name, template in TEMPLATES.items():
        for add, tools in ((True, None), (False, TOOLS)):
            texts, _ = render_jinja_template(
                [MESSAGES], tools=tools, chat_template=template, add_generation_prompt=add, **TOKENS
            )
            options = {"addGenerationPrompt": add, "variables": {"tools": tools}}
            cases.append({"name": name, "template": template, "options": options, "text": texts[0]})
    write_fixture("chats.json", {"messages": MESSAGES, "cases": cases})
