"""Calls a server through OpenAI's client, which checks each answer against its types, and prints what it got."""

import json
import sys
from typing import Literal

import openai
import pydantic


class Shirt(pydantic.BaseModel):
    size: Literal["S", "M"]
    count: int = pydantic.Field(ge=1, le=9)


client = openai.OpenAI(base_url=f"{sys.argv[1]}/v1", api_key="key", max_retries=0, _strict_response_validation=True)
chat = {"model": "chat", "messages": [{"role": "user", "content": "a"}], "temperature": 0}

whole = client.chat.completions.create(**chat, max_tokens=9, logprobs=True, top_logprobs=2)
with client.chat.completions.stream(**chat, max_tokens=9, stream_options={"include_usage": True}) as stream:
    streamed = stream.until_done().current_completion_snapshot
with client.chat.completions.stream(
    **chat,
    tools=[openai.pydantic_function_tool(Shirt)],
    tool_choice={"type": "function", "function": {"name": "Shirt"}},
) as stream:
    called = stream.get_final_completion().choices[0].message
result = {"role": "tool", "tool_call_id": called.tool_calls[0].id, "content": "done"}
after = client.chat.completions.create(model="chat", messages=[*chat["messages"], called, result], max_tokens=1)
try:
    refusal = client.chat.completions.create(**chat, store=True)
except openai.BadRequestError as error:
    refusal = error.param

print(
    json.dumps(
        {
            "texts": [reply.choices[0].message.content for reply in (whole, streamed)],
            "parsed": type(
                client.chat.completions.parse(**chat, response_format=Shirt).choices[0].message.parsed
            ).__name__,
            "called": type(called.tool_calls[0].function.parsed_arguments).__name__,
            "after": after.usage.completion_tokens,
            "completion": client.completions.create(model="chat", prompt="a", temperature=0, logprobs=1)
            .choices[0]
            .text,
            "embedding": client.embeddings.create(model="embedder", input="a", encoding_format="float")
            .data[0]
            .embedding,
            "models": [model.id for model in client.models.list()],
            "refusal": refusal,
        }
    )
)
