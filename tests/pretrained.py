"""Tiny models with random weights, in the folders that `save_pretrained` writes. They need no download."""

import torch

from trainables.basics import hub

WORDS = ["[PAD]", "[UNK]", "good", "bad", "the", "film", "was", "very", "and", "long"]
SMALL = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}


def write_model(folder, kind, seed=0):
    from tokenizers import Tokenizer, models, pre_tokenizers

    library = hub.library()
    # The embeddings are over a megabyte, as real frozen weights are.
    configs = {
        "bert": lambda: library.BertConfig(vocab_size=9000, max_position_embeddings=64, **SMALL),
        "gpt2": lambda: library.GPT2Config(
            vocab_size=9000, n_positions=64, n_embd=32, n_layer=1, n_head=2, bos_token_id=0, eos_token_id=0
        ),
        "vit": lambda: library.ViTConfig(image_size=16, patch_size=8, **SMALL),
        "resnet": lambda: library.ResNetConfig(embedding_size=8, hidden_sizes=[8], depths=[1], image_size=16),
    }
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        library.AutoModel.from_config(configs[kind]()).save_pretrained(folder)
    words = Tokenizer(models.WordLevel({word: number for number, word in enumerate(WORDS)}, "[UNK]"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    library.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="[PAD]").save_pretrained(folder)
    return folder


def padded(lengths, width, seed=0):
    ids = torch.randint(2, 900, (len(lengths), width), generator=torch.Generator().manual_seed(seed))
    mask = (torch.arange(width) < torch.tensor(lengths)[:, None]).long()
    return {"input_ids": ids * mask, "attention_mask": mask}
