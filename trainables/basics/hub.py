"""Pretrained models from the Hugging Face hub or a folder. They are safetensors, and bring no code."""

import functools
import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch

from trainables.errors import UserError

_FILES = ["*.json", "*.txt", "*.model", "model*.safetensors"]
_CHARACTERS_A_TOKEN = 40  # far more than any has, so a text can be cut before it is read
_TEXTS_AT_ONCE = 4096


def library(name: str = "transformers") -> ModuleType:
    """transformers or peft."""
    os.environ["USE_HUB_KERNELS"] = "0"  # which would be fetched from the hub, and run
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    try:
        return __import__(name)
    except ImportError:
        raise UserError(
            f"Text and pretrained models need {name}. Install the extra: pip install 'd2p2-tune[text]'."
        ) from None


@functools.cache
def folder_of(name: str) -> Path:
    """It is downloaded only if this machine's cache lacks it."""
    if name.startswith(("/", ".", "~")):
        folder = Path(name).expanduser()
    else:
        library()
        folder = _downloaded(name)
    if not (folder / "config.json").is_file():
        raise UserError(f"{name} has no config.json. Give a folder that `save_pretrained` wrote.")
    if not _weights(folder):
        raise UserError(
            f"{name} has no safetensors weights, and a pickle could run any code. Choose another model, or "
            "load one that you trust and write it to a folder with `save_pretrained`."
        )
    return folder


def digest(name: str) -> str:
    """A hash of its weights' files."""
    files = _weights(folder_of(name))
    return _digest(tuple((file, file.stat().st_mtime_ns, file.stat().st_size) for file in files))


def config_of(name: str) -> Any:
    with _loading(name):
        return library().AutoConfig.from_pretrained(folder_of(name), trust_remote_code=False)


def load(auto_class: str, name: str, config: Any) -> tuple[Any, set[str]]:
    """The model in float32, and the names of the weights that its files lack. They always start alike."""
    load_as = functools.partial(
        getattr(library(), auto_class).from_pretrained,
        folder_of(name),
        config=config,
        dtype=torch.float32,
        use_safetensors=True,
        trust_remote_code=False,
        ignore_mismatched_sizes=True,
        output_loading_info=True,
    )
    with _loading(name), torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        try:  # always by name, since the config could name a kernel on the hub
            model, report = load_as(attn_implementation="sdpa")
        except ValueError:
            model, report = load_as(attn_implementation="eager")
    return model, {*report["missing_keys"], *(each[0] for each in report["mismatched_keys"])}


def most_tokens(name: str) -> int:
    positions = getattr(config_of(name), "max_position_embeddings", None) or 10**6
    return int(min(_tokenizer(name).model_max_length, positions))


def tokens(name: str, texts: Sequence[str], length: int) -> np.ndarray:
    """Each text's first `length` tokens, and then −1s. A text always has one."""
    tokenizer, found = _tokenizer(name), np.full((len(texts), length), -1, dtype=np.int32)
    for start in range(0, len(texts), _TEXTS_AT_ONCE):
        part = [text[: length * _CHARACTERS_A_TOKEN] for text in texts[start : start + _TEXTS_AT_ONCE]]
        for row, ids in enumerate(tokenizer(part, truncation=True, max_length=length)["input_ids"], start):
            found[row, : len(ids) or 1] = ids or [0]
    return found


@functools.cache
def _tokenizer(name: str) -> Any:
    with _loading(name):
        tokenizer = library().AutoTokenizer.from_pretrained(folder_of(name), trust_remote_code=False)
    if len(tokenizer) <= len(tokenizer.all_special_ids):  # transformers makes up one that knows no word
        raise UserError(f"{name} has no tokenizer. Write one to its folder with `save_pretrained`.")
    return tokenizer


def _downloaded(name: str) -> Path:
    from huggingface_hub import snapshot_download

    fetch = functools.partial(snapshot_download, name, allow_patterns=_FILES, ignore_patterns=["*/*"])
    with suppress(Exception):
        if _weights(cached := Path(str(fetch(local_files_only=True)))):
            return cached
    try:
        return Path(str(fetch()))
    except Exception as error:  # Its type depends on the version's HTTP client.
        raise UserError(
            f"Cannot get {name} from the Hugging Face hub: {_first_line(error)} Check its name. With no "
            "network, copy the model here, and give its folder as ./FOLDER."
        ) from None


def _weights(folder: Path) -> list[Path]:
    return sorted(folder.glob("model*.safetensors"))


@functools.cache
def _digest(files: tuple[tuple[Path, int, int], ...]) -> str:
    state = hashlib.sha256()
    for path, *_ in files:
        with path.open("rb") as file:
            hashlib.file_digest(file, lambda: state)
    return state.hexdigest()


@contextmanager
def _loading(name: str) -> Iterator[None]:
    """Without the library's progress bars and notes, and with its errors as ours."""
    logging = library().utils.logging
    level, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    except (UserError, MemoryError):
        raise
    except Exception as error:
        raise UserError(
            f"Cannot load {name}: {_first_line(error)} Use a model that transformers itself can build for "
            "this kind of data. No code is taken from a model's files."
        ) from error
    finally:
        logging.set_verbosity(level)
        if had_bars:
            logging.enable_progress_bar()


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:300].rstrip(". ") + "."
