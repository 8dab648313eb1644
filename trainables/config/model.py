"""The model, and any fixed features in front of it."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, JsonValue, model_validator

from trainables.config.dataset import Side
from trainables.config.references import (
    Factory,
    factory_title,
    is_folder,
    pretrained_title,
)
from trainables.config.schema import Count, Record, spelled, when_used

MODELS = ("linear", "mlp", "tabular", "cnn", "tanh-cnn", "resnet20")
TEXT_ENCODER = "hf/sentence-transformers/all-MiniLM-L6-v2"


class ModelSpec(Record):
    """A built-in architecture, the user's factory, or a pretrained model. With none, the data's default."""

    name: Annotated[str, spelled(MODELS)] | None = None
    factory: Factory | None = None
    args: dict[str, JsonValue] = Field(default_factory=dict)
    # True swaps in GroupNorm. Files of format 2 turn it into "auto", which freezes a pretrained layer.
    fix_batchnorm: Literal["auto", "freeze", "group"] | bool = False
    hf: str | None = when_used(None)  # a name on the Hugging Face hub, or a folder
    lora: Count | None = when_used(None)  # its adapters' rank. Without one, all of it trains

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if isinstance(value, str) and value.startswith("hf/"):
            return {"hf": value.removeprefix("hf/")}
        if isinstance(value, str):
            return {"factory" if ":" in value or value.endswith(".py") else "name": value}
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.name and self.factory:
            raise ValueError("a model has either a name or a factory. Keep one.")
        if self.hf and (self.name or self.factory):
            raise ValueError("hf names the model, so it takes no name or factory. Keep one.")
        if self.lora and not self.hf:
            raise ValueError("lora adapts a pretrained model. Name it, as in {hf: NAME, lora: 8}.")
        return self

    @property
    def title(self) -> str:
        if self.hf:
            return pretrained_title(self.hf) + (" with LoRA" if self.lora or "lora" in self.args else "")
        return factory_title(self.factory) if self.factory else self.name or "default"


class FeatureSpec(Record):
    """A fixed map in front of the model. It sees one row at a time, so it costs no privacy."""

    name: Annotated[str, spelled(["scattering", "timm", "hf"], {"scatternet": "scattering"})]
    groups: Count | None = None
    whiten: bool = False
    backbone: str | None = None
    image_size: Side | None = None

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        value = {"name": value} if isinstance(value, str) else value
        name = str(value.get("name")) if isinstance(value, dict) else ""
        library, slash, backbone = name.partition("/")
        if slash and library.lower() in ("timm", "hf"):
            return {**value, "name": library.lower(), "backbone": backbone}
        return {**value, "name": "hf", "backbone": name} if is_folder(name) else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.name == "timm" and not self.backbone:
            raise ValueError("timm features need a backbone. Write, say, timm/resnet18.a1_in1k.")
        if self.name == "hf" and not self.backbone:
            raise ValueError(f"hf features need a model. Write, say, {TEXT_ENCODER}.")
        unused = {"timm": ("groups", "whiten"), "hf": ("groups", "whiten", "image_size")}
        for key in unused.get(self.name, ("backbone", "image_size")):
            if getattr(self, key):
                raise ValueError(f"{key} does not apply to {self.name} features. Remove it.")
        return self

    @property
    def title(self) -> str:
        if self.backbone:
            return pretrained_title(self.backbone) if self.name == "hf" else f"timm/{self.backbone}"
        return f"whitened {self.name}" if self.whiten else self.name
