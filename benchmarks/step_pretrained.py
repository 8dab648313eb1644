"""A private step of pretrained transformers on padded batches, beside a plain step and Opacus at its best."""

import argparse
import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import torch
from opacus import PrivacyEngine
from step_timing import interleaved, ratio, seconds, table, verdict
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from trainables import PrivateTrainer, RunConfig
from trainables.basics import hub

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
Batch = tuple[dict[str, Tensor], Tensor]


class Case(NamedTuple):
    name: str
    auto_class: str
    lora: bool
    rows: int
    width: int  # Lengths are uniform from an eighth of this to all of it. 0 is for images.

    def model(self, device: str) -> nn.Module:
        torch.manual_seed(0)
        model, peft = hub.load(self.auto_class, self.name, hub.config_of(self.name))[0], hub.library("peft")
        if self.lora:
            is_gpt = self.auto_class == "AutoModelForCausalLM"
            suffixes = ("c_attn", "query", "value", "q_proj", "v_proj")
            layers = [name for name, _ in model.named_modules() if name.endswith(suffixes)]
            head = None if is_gpt else ["classifier"]
            config = peft.LoraConfig(r=8, target_modules=layers, modules_to_save=head, fan_in_fan_out=is_gpt)
            model = peft.get_peft_model(model, config)
        return model.to(device).train()

    def batch(self, device: str, rows: int) -> Batch:
        random = torch.Generator().manual_seed(0)
        targets = torch.arange(rows) % 2
        if not self.width:
            return {"pixel_values": torch.randn(rows, 3, 224, 224, generator=random).to(device)}, targets.to(
                device
            )
        lengths = torch.linspace(self.width / 8, self.width, rows).round()
        mask = (torch.arange(self.width) < lengths[:, None]).long()
        ids = torch.randint(1000, 20000, mask.shape, generator=random) * mask
        if self.auto_class == "AutoModelForCausalLM":
            targets = ids.masked_fill(mask == 0, -100)
        # Opacus needs the positions of each row to be given apart.
        positions = torch.arange(self.width).repeat(rows, 1)
        inputs = {"input_ids": ids, "attention_mask": mask, "position_ids": positions}
        return {name: values.to(device) for name, values in inputs.items()}, targets.to(device)


CASES = {
    "MiniLM, in full": Case(MINILM, "AutoModelForSequenceClassification", False, 32, 128),
    "MiniLM, LoRA": Case(MINILM, "AutoModelForSequenceClassification", True, 32, 128),
    "distilgpt2, LoRA": Case("distilbert/distilgpt2", "AutoModelForCausalLM", True, 16, 64),
    "ViT-S/14 (DINOv2), LoRA": Case("facebook/dinov2-small", "AutoModelForImageClassification", True, 8, 0),
}


class RowLosses(nn.Module):
    """Cross-entropy or, with a target for each position, that of each next token. Opacus sets `reduction`."""

    reduction = "mean"

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        if targets.ndim == 1:
            losses = F.cross_entropy(logits, targets, reduction="none")
        else:
            following = F.pad(targets[:, 1:], (0, 1), value=-100)
            losses = F.cross_entropy(logits.flatten(0, 1), following.flatten(), reduction="none")
            losses = losses.view_as(targets).sum(1)
        return losses if self.reduction == "none" else losses.mean()


def sgd(model: nn.Module) -> torch.optim.SGD:
    return torch.optim.SGD([p for p in model.parameters() if p.requires_grad], lr=1e-6)


def loop_step(model: Any, optimizer: Any, loss: Any, batch: Batch) -> None:
    optimizer.zero_grad()
    loss(model(**batch[0]).logits, batch[1]).backward()
    optimizer.step()


def opacus(model: nn.Module, mode: str, rows: int, noise: float) -> tuple[Any, Any, Any]:
    model, optimizer, *rest = PrivacyEngine().make_private(
        module=(model := copy.deepcopy(model)),
        optimizer=sgd(model),
        criterion=RowLosses(),
        data_loader=DataLoader(TensorDataset(torch.zeros(100 * rows)), batch_size=rows),
        noise_multiplier=noise,
        max_grad_norm=1.0,
        poisson_sampling=False,
        grad_sample_mode=mode,
    )
    return model, optimizer, rest[0] if mode == "ghost" else RowLosses()


def opacus_steps(case: Case, model: nn.Module, batch: Batch, device: str) -> dict[str, Callable[[], None]]:
    """Its two fastest modes among those that run."""
    steps, times = {}, {}
    for mode in ("hooks", "ghost", "functorch", "ew"):
        with suppress(Exception):
            step = partial(loop_step, *opacus(model, mode, case.rows, 1.0), batch)
            step()
            steps[mode], times[mode] = step, seconds(step, device)
    return {mode: steps[mode] for mode in sorted(times, key=times.__getitem__)[:2]}


def measure(title: str, device: str, budget: float) -> list[str]:
    case = CASES[title]
    model, batch = case.model(device), case.batch(device, case.rows)
    plain, theirs = copy.deepcopy(model), opacus_steps(case, model, batch, device)
    config = RunConfig(method="d2p2", sigma=1, batch_size=case.rows, lr=1e-6)
    trainer = PrivateTrainer(model, config, 100 * case.rows, loss=RowLosses())
    steps = {
        "plain": partial(loop_step, plain, sgd(plain), RowLosses(), batch),
        "ours": partial(trainer.step, *batch),
    }
    for step in steps.values():
        step()
    times = interleaved(
        {name: partial(seconds, step, device) for name, step in (steps | theirs).items()}, budget
    )
    best = min(theirs, key=lambda mode: median(times[mode]))
    return [
        title,
        *(f"{median(times[name]):.2f}" for name in ("plain", "ours")),
        f"{median(times[best]):.2f} ({best})",
        verdict(ratio(times["ours"], times["plain"]), most=1.1 if case.lora else 1.3),
        verdict(ratio(times["ours"], times[best]), most=1),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=15, help="for each contender")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    warnings.simplefilter("ignore")
    header = ["Seconds a step", "Non-private", "Ours", "Opacus", "Against non-private", "Against Opacus"]
    print(table(header, [measure(title, options.device, options.seconds) for title in options.models]))


if __name__ == "__main__":
    main()
