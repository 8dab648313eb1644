"""Fine-tune a pretrained classifier of text or images, in full or through LoRA adapters."""

import json
import warnings
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from trainables.basics import hub
from trainables.basics.packing import Packing, Unpacking
from trainables.errors import UserError
from trainables.models.head_gain import set_gain

_LORA_ALPHA = 16  # the same at every rank, so that one learning rate suits them all
# See head_gain.py. A model that is trained in full bears less noise, so its head must get further on less.
_HEAD_LENGTH_WITH_LORA, _HEAD_LENGTH_IN_FULL = 16, 48


def fine_tuned(
    name: str,
    input_shape: tuple[int, ...],
    n_outputs: int,
    packing: Packing | None,
    *,
    lora: int | None = None,
) -> nn.Module:
    is_text = packing is not None and "input_ids" in (part.name for part in packing.parts)
    if not is_text and len(input_shape) != 3:
        raise UserError(
            f"hf/{name} takes text or images, and these rows have neither. Name a table's column in "
            "dataset.text, or have the factory give input_ids and attention_mask."
        )
    if lora is not None and (type(lora) is not int or lora < 1):
        raise UserError(f"lora is the adapters' rank: a whole number, 1 or more, not {lora!r}.")
    config = hub.config_of(name)
    config.num_labels = n_outputs
    for key, value in list(vars(config).items()):
        # The noise regularises enough.
        if isinstance(value, float) and ("drop" in key or key == "layerdrop"):
            setattr(config, key, 0.0)
    if is_text and getattr(config, "pad_token_id", None) is None:
        config.pad_token_id = getattr(config, "eos_token_id", None) or 0
    if hasattr(config, "use_cache"):
        config.use_cache = False
    kind = "AutoModelForSequenceClassification" if is_text else "AutoModelForImageClassification"
    network, new = hub.load(kind, name, config)
    network.name_or_path = network.config.name_or_path = name
    table = next((part.size for part in packing.parts if part.name == "table"), 0) if packing else 0
    model = (
        _Text(network, config.pad_token_id, table, n_outputs) if is_text else _Images(network, name, config)
    )
    length = _HEAD_LENGTH_WITH_LORA if lora else _HEAD_LENGTH_IN_FULL
    made_up = torch.Generator().manual_seed(0)
    model.head, gain = set_gain(network.eval(), new, length, lambda: model(model.made_up_rows(made_up)))
    model.gain.fill_(gain)
    if lora:
        model.network = _with_adapters(network, lora, new)
    if is_text and packing:
        return Unpacking(model, packing, ignores_padding=packing.has_mask).eval()
    return model.eval()


def _with_adapters(network: Any, rank: int, new: set[str]) -> nn.Module:
    """The head, and any other layer that the pretrained files lack, trains in full."""
    peft, layers = hub.library("peft"), dict(network.named_modules())
    body = f"{network.base_model_prefix}."
    whole = {name.partition(".")[0] for name, _ in network.named_parameters() if not name.startswith(body)}
    whole |= {name.rpartition(".")[0] for name in new if name.startswith(body)}
    targets = peft.utils.TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING.get(network.config.model_type)
    if not any(name.rpartition(".")[2] in (targets or ()) for name in layers):
        inner = {name: layer for name, layer in layers.items() if name.startswith(body) and name not in whole}
        dense = [name for name, layer in inner.items() if isinstance(layer, nn.Linear)]
        attending = [
            name for name in dense if name.rpartition(".")[2] in ("query", "value", "q_proj", "v_proj")
        ]
        convolving = [
            name for name, layer in inner.items() if isinstance(layer, nn.Conv2d) and layer.groups == 1
        ]
        targets = attending or dense or convolving
    config = peft.LoraConfig(
        r=rank, lora_alpha=_LORA_ALPHA, target_modules=targets, modules_to_save=sorted(whole)
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fan_in_fan_out")  # peft finds and sets it for GPT-2
        return peft.get_peft_model(network, config)


class _Classifier(nn.Module):
    """The library's `network`, whose logits are multiplied by `gain`. `head` names its last layer."""

    gain: Tensor

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network
        self.head: str | None = None
        self.register_buffer("gain", torch.tensor(1.0))


class _Text(_Classifier):
    """A table's other inputs add to the logits, by a linear path."""

    def __init__(self, network: nn.Module, pad: int, table_width: int, n_outputs: int) -> None:
        super().__init__(network)
        self._pad = pad
        self.beside = nn.Linear(table_width, n_outputs, bias=False) if table_width else None
        if self.beside:
            nn.init.zeros_(self.beside.weight)

    def forward(self, input_ids: Tensor, table: Tensor | None = None, **others: Tensor) -> Tensor:
        if (mask := others.get("attention_mask")) is not None:
            input_ids = input_ids.masked_fill(mask == 0, self._pad)  # by which a decoder finds the last token
        logits = self.network(input_ids=input_ids, **others).logits * self.gain
        return logits + self.beside(table) if self.beside and table is not None else logits

    def made_up_rows(self, generator: torch.Generator) -> Tensor:
        return torch.randint(self.network.get_input_embeddings().num_embeddings, (4, 12), generator=generator)


class _Images(_Classifier):
    """Takes pixels from 0 to 1, and gives the network the size and scale that it was trained on."""

    mean: Tensor
    std: Tensor

    def __init__(self, network: nn.Module, name: str, config: Any) -> None:
        super().__init__(network)
        path = hub.folder_of(name) / "preprocessor_config.json"
        given = json.loads(path.read_bytes()) if path.is_file() else {}
        size = given.get("crop_size") or given.get("size") or getattr(config, "image_size", 224)
        side = size.get("height") or size.get("shortest_edge") if isinstance(size, dict) else size
        self._side = int(side or 224)
        for key in ("mean", "std"):
            values = given.get(f"image_{key}") or [0.5] * getattr(config, "num_channels", 3)
            self.register_buffer(key, torch.tensor(values).view(-1, 1, 1))

    def forward(self, images: Tensor) -> Tensor:
        if images.shape[2:] != (self._side, self._side):
            images = nn.functional.interpolate(images, (self._side, self._side), mode="bilinear")
        # Subtracting three means also turns a grey image into a colour one.
        return self.network(pixel_values=(images - self.mean) / self.std).logits * self.gain

    def made_up_rows(self, generator: torch.Generator) -> Tensor:
        return torch.rand(2, len(self.mean), 8, 8, generator=generator)


def save_adapter(model: nn.Module, folder: Path) -> None:
    """If the model has peft's adapters, write them as `PeftModel.from_pretrained` reads them."""
    adapted: Any = next(
        (layer for layer in model.modules() if type(layer).__module__ == "peft.peft_model"), None
    )
    if adapted is None:
        return
    # With "auto", peft would ask the hub about the base model.
    state = hub.library("peft").get_peft_model_state_dict(adapted, save_embedding_layers=False)
    weights = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in state.items()}
    for layer in model.modules():
        if isinstance(layer, _Classifier) and layer.head:  # peft knows no gain, so the head carries it
            for name in weights:
                if name.startswith(f"base_model.model.{layer.head}."):
                    weights[name] *= layer.gain.item()
    (folder / "adapter_model.safetensors").write_bytes(safetensors.torch.save(weights, {"format": "pt"}))
    adapted.active_peft_config.save_pretrained(str(folder))
