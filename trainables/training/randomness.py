"""The source of a run's batches and noise: AES-256 in counter mode.

Torch's CPU generator keeps 32 bits of a seed, few enough to try them all and subtract the noise. Without a
seed, each draw here has a new key from the operating system, so no copy, fork or saved state can repeat one.
With a seed, the run repeats exactly, and is private only while the seed is secret.
"""

import hashlib
import hmac
import math
import secrets

import numpy as np
import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray
from torch import Tensor

from trainables.config.run import LONG_SEED
from trainables.gradients.hardware import send

# Pairs of normals made at a time, so that the work stays in the CPU's cache.
_CHUNK = 2**15


class Randomness:
    def __init__(self, seed: int | None, purpose: str = "training") -> None:
        self.seeded = seed is not None
        self.short_seed = seed is not None and abs(int(seed)) < LONG_SEED
        self._key = hashlib.sha256(f"{purpose} {seed}".encode()).digest() if self.seeded else None
        self.draws = 0  # each draw has a nonce of its own, so this count is the whole state

    def tag(self, label: str) -> int:
        """256 bits that follow from the seed, the draws so far and the label, or are new. It is no draw."""
        if self._key is None:
            return secrets.randbits(256)
        return int.from_bytes(hmac.digest(self._key, f"{self.draws} {label}".encode(), "sha256"), "big")

    def integer(self) -> int:
        """63 bits, to seed another generator."""
        return int(self.words(1)[0]) & (2**63 - 1)

    def uniform(self, count: int) -> NDArray[np.float64]:
        """Doubles strictly between 0 and 1."""
        return ((self.words(count).view(np.uint64) >> np.uint64(12)) + 0.5) * 2.0**-52

    def normal_like(self, like: Tensor) -> Tensor:
        """Standard normals with the length, type and device of a vector."""
        if self.short_seed and like.is_cuda:
            generator = torch.Generator(like.device).manual_seed(self.integer())
            return torch.empty_like(like).normal_(generator=generator)
        pairs = -(-len(like) // 2)
        out = like.new_empty(2, pairs, dtype=torch.promote_types(like.dtype, torch.float32))
        for part in out.split(_CHUNK if like.is_cpu else pairs, dim=1):
            self._box_muller(part)
        return out.view(-1)[: len(like)]

    def _box_muller(self, out: Tensor) -> None:
        pairs = out.shape[1]
        words = send(torch.from_numpy(self.words(pairs + -(-pairs // 2))), out.device)
        # The radius takes 64 bits, which carries the tail past 9σ; torch's own float32 normals end at 5.8σ.
        radius = words[:pairs].to(out.dtype).abs_().clamp_(min=0.5).mul_(2.0**-63).log_().mul_(-2).sqrt_()
        angle = words[pairs:].view(torch.int32)[:pairs].to(out.dtype).mul_(math.pi * 2.0**-31)
        torch.cos(angle, out=out[0]).mul_(radius)
        torch.sin(angle, out=out[1]).mul_(radius)

    def words(self, count: int) -> NDArray[np.int64]:
        """Integers with 64 random bits each."""
        self.draws += 1
        aes = algorithms.AES(self._key or secrets.token_bytes(32))
        stream = Cipher(aes, modes.CTR(self.draws.to_bytes(8, "big") + bytes(8))).encryptor()
        words = np.empty(count + 2, np.int64)  # update_into wants room for one more block
        stream.update_into(bytes(8 * count), words.data.cast("B"))
        return words[:count]
