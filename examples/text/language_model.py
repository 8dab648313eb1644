"""Fine-tune a small causal language model on the tickets' messages, through LoRA adapters."""

from pathlib import Path

import pandas as pd
import peft
import transformers
from torch import Tensor, nn
from torch.nn import functional as F

BASE = "distilbert/distilgpt2"


def messages() -> list[dict[str, list[int]]]:
    """`dataset.max_length` pads the inputs with 0, and the labels with −100, which the loss skips."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(BASE)
    rows = map(tokenizer, pd.read_csv(Path(__file__).with_name("tickets.csv"))["message"])
    return [{**row, "labels": row["input_ids"]} for row in rows]


def build() -> nn.Module:
    model = transformers.AutoModelForCausalLM.from_pretrained(BASE, use_safetensors=True, use_cache=False)
    return peft.get_peft_model(model, peft.LoraConfig(r=8, fan_in_fan_out=True)).eval()


def next_token(logits: Tensor, labels: Tensor) -> Tensor:
    return F.cross_entropy(logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten())
