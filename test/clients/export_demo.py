"""Writes the demo model as a Hugging Face folder: float32 weights, and a tokenizer that gives the right ids."""

import sys
from pathlib import Path

import torch
from tokenizers import decoders
from transformers import AutoModelForCausalLM, PreTrainedTokenizerFast

from training.fixtures.demo import read_tokenizer

source, folder = map(Path, sys.argv[1:])
tokenizer = read_tokenizer(source)
tokenizer.decoder = decoders.ByteLevel()
loaded = AutoModelForCausalLM.from_pretrained(source.parent, gguf_file=source.name, dtype=torch.float32)
config = loaded.config
bos, eos = map(tokenizer.id_to_token, (config.bos_token_id, config.eos_token_id))
PreTrainedTokenizerFast(tokenizer_object=tokenizer, bos_token=bos, eos_token=eos).save_pretrained(folder)
loaded.save_pretrained(folder)
