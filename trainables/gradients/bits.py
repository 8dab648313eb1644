"""Copies of tensors, which are compared bit by bit: NaN equals itself, and 0 differs from −0."""

import torch
from torch import Tensor

_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
# From this many values on, it pays to compare eight bytes at a time.
_WIDE = 2**14


class TensorCopy:
    """What a tensor holds now. It sees any later write, whichever alias of the memory that goes through."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self._memory = tensor.data
        self._copy = self._memory.clone()
        self._bits = _bits(self._copy)

    def differences_from(self, tensor: Tensor) -> list[bool | Tensor]:
        """Any true one means a change. An accelerator's are tensors, so that many can be fetched at once."""
        now, copy = tensor.data, self._copy
        if now.dtype != copy.dtype or now.shape != copy.shape or now.device != copy.device:
            return [True]
        return [_differ(a, b) for a, b in zip(_bits(now), self._bits, strict=True)]

    def changed(self) -> bool:
        return any(self.differences_from(self.tensor))

    def put_back(self) -> None:
        """In the memory that it had, which other tensors or arrays may share."""
        try:
            with torch.inference_mode(self._memory.is_inference()):
                self._memory.copy_(self._copy)
            self.tensor.data = self._memory
        except RuntimeError:  # an expanded tensor cannot be written to
            self.tensor.data = self._copy.clone()


def any_changed(copies: list[TensorCopy]) -> bool:
    """It waits for each accelerator only once."""
    pending: dict[torch.device, list[Tensor]] = {}
    for copy in copies:
        for difference in copy.differences_from(copy.tensor):
            if difference is True:
                return True
            if difference is not False:
                pending.setdefault(difference.device, []).append(difference)
    return any(torch.stack(differences).any() for differences in pending.values())


def _bits(tensor: Tensor) -> list[Tensor]:
    """The tensor's contents, as integers."""
    if tensor.is_meta:
        return []
    if type(tensor) is not Tensor and hasattr(tensor, "__tensor_flatten__"):
        parts = [getattr(tensor, name) for name in tensor.__tensor_flatten__()[0]]
    elif tensor.is_mkldnn:
        parts = [tensor.to_dense()]
    elif tensor.layout != torch.strided:
        sparse = tensor.to_sparse_coo().coalesce()
        parts = [sparse.indices(), sparse.values()]
    elif tensor.is_quantized:
        parts = [tensor.dequantize()]
    elif tensor.is_complex():
        parts = [torch.view_as_real(tensor.resolve_conj())]
    else:
        return [tensor.resolve_neg().view(_INTEGERS[tensor.element_size()])]
    return [bits for part in parts for bits in _bits(part)]


def _differ(a: Tensor, b: Tensor) -> bool | Tensor:
    if a.shape != b.shape:
        return True
    if a.numel() >= _WIDE and _fills_words(a) and _fills_words(b):
        a, b = a.view(-1).view(torch.int64), b.view(-1).view(torch.int64)
    return not torch.equal(a, b) if a.is_cpu else (a != b).any()


def _fills_words(tensor: Tensor) -> bool:
    start = int(tensor.storage_offset()) * tensor.element_size()
    return tensor.is_contiguous() and start % 8 == 0 and tensor.nbytes % 8 == 0
