"""Writes tiny Parquet files with pyarrow, as base64 in test/fixtures/parquet.json, beside the rows they hold."""

import base64
import io

import pyarrow as pa
import pyarrow.parquet as pq

from fixtures import write_fixture

TEXTS = [f'Parcel {n} left the "depot", late\nagain: café 😀' if n != 4 else "" for n in range(12)]
CALL = {"type": "function", "function": {"name": "track", "arguments": {"parcel": 3}}}
TOOLS = [
    {"name": "track", "parameters": {"parcel": {"type": "integer"}}},
    {"name": "cancel", "parameters": {"order": {"type": "string"}}},
]
CHATS = [
    {"messages": [{"role": "user", "content": "Hi."}, {"role": "assistant", "content": "Hello."}], "tools": None},
    {"messages": [], "tools": None},
    {
        "messages": [
            {"role": "user", "content": "Where is parcel 3?"},
            {"role": "assistant", "content": None, "tool_calls": [CALL]},
            {"role": "tool", "content": "At the depot."},
        ],
        "tools": TOOLS,
    },
    *({"messages": [{"role": "user", "content": f"{n}.{k}"} for k in range(n)], "tools": []} for n in range(1, 7)),
]
SMALL_PAGES = {"data_page_size": 1, "write_batch_size": 2, "row_group_size": 5}


def written(table, **options):
    file = io.BytesIO()
    pq.write_table(table, file, **{"store_schema": False, "write_statistics": False, **options})
    return base64.b64encode(file.getvalue()).decode()


def main():
    texts = pa.table({"id": range(len(TEXTS)), "text": TEXTS})
    chats = pa.Table.from_pylist(CHATS)
    required = pa.table({"text": TEXTS}, pa.schema([pa.field("text", pa.large_string(), nullable=False)]))
    plain = {"use_dictionary": False}
    of_texts = {
        **{codec: written(texts, compression=codec) for codec in ["none", "snappy", "gzip", "zstd", "brotli"]},
        "statistics": written(texts, write_statistics=True, write_page_index=True, store_schema=True),
        "small pages": written(texts, **SMALL_PAGES, **plain),
        "version 2 pages": written(texts, data_page_version="2.0", compression="zstd", **SMALL_PAGES),
        "deltas": written(texts, column_encoding={"text": "DELTA_BYTE_ARRAY"}, **plain),
        "a required column": written(required),
        "nulls": written(pa.table({" Text": [None, *TEXTS[:6], None, *TEXTS[6:]]})),
        "one column and an index": written(pa.table({"sentence": TEXTS, "__index_level_0__": range(len(TEXTS))})),
    }
    of_chats = {
        "snappy": written(chats),
        "small pages": written(chats, **SMALL_PAGES, **plain),
        "version 2 pages": written(chats, data_page_version="2.0", compression="zstd", **SMALL_PAGES),
    }
    repeated = pa.DictionaryArray.from_arrays([0] * 4096, ["a" * 2**20])
    others = {
        "pairs": written(pa.table({"id": [1, 2], "question": ["Why?", "How?"], "answer": ["So.", "Thus."]})),
        "lz4": written(texts, compression="lz4"),
        "binary": written(pa.table({"text": [b"\xff\xd8"]})),
        "bomb": written(pa.table({"text": repeated}), compression="zstd", dictionary_pagesize_limit=2**22),
    }
    write_fixture(
        "parquet.json", {"texts": TEXTS, "chats": CHATS, "ofTexts": of_texts, "ofChats": of_chats, "others": others}
    )


if __name__ == "__main__":
    main()
