"""Calls a server with the `openai` package, and prints what came back. OPENAI_BASE_URL and OPENAI_API_KEY say where."""

import json

import openai
import pydantic


class Capital(pydantic.BaseModel):
    city: str
    is_in_europe: bool


client = openai.OpenAI(max_retries=0)
model = client.models.list().data[0].id
question = {"role": "user", "content": "What is the capital of France, and what is it known for?"}
chat = {"model": model, "messages": [question], "temperature": 0, "max_completion_tokens": 12}

plain = client.chat.completions.create(**chat, logprobs=True, top_logprobs=2)
with client.chat.completions.stream(**chat, stream_options={"include_usage": True}) as stream:
    streamed = "".join(event.delta for event in stream if event.type == "content.delta")
    usage = stream.current_completion_snapshot.usage
completion = client.completions.create(model=model, prompt=["1, 2, 3,", "a, b, c,"], n=2, temperature=0, max_tokens=2)
parsed = client.chat.completions.parse(**chat | {"max_completion_tokens": 60}, response_format=Capital)


def error_of(caller: openai.OpenAI, **fields: object) -> list[str | None] | None:
    try:
        caller.chat.completions.create(**chat | fields)
    except openai.APIStatusError as error:
        return [type(error).__name__, error.param]
    return None


report = {
    "model": model,
    "plain": plain.choices[0].message.content,
    "spelt": "".join(entry.token for entry in plain.choices[0].logprobs.content),
    "streamed": streamed,
    "streamedTokens": usage.completion_tokens,
    "completions": [choice.text for choice in completion.choices],
    "parsed": parsed.choices[0].message.parsed.model_dump(),
    "errors": [error_of(client, top_p=0), error_of(client, model="other"), error_of(client.copy(api_key="wrong"))],
}
print(json.dumps(report))
