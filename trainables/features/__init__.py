"""Fixed features. Each row's depend on that row alone, so computing them costs no privacy."""

from trainables.features.extractor import Extractor

__all__ = ["Extractor"]
